"""What people look at: one building stage by stage, and a whole model."""
