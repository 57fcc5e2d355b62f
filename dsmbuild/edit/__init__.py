"""Correct roofs by hand or with the error dictionary, and store the corrections.

The method is that of Vosselman et al., section 3. A roof is seen as a topology graph, whose nodes
are its faces and whose edges are the borders between them. An edit deletes or inserts one node or
one edge, and the roof is then rebuilt from the heights. A *draft* is a roof that is being edited.

=================  ==================================================================
`notation`         How edits and the entries of the dictionary are written down.
`editable_roof`    A draft: its graph, its solid and its residuals.
`operations`       The four edits.
`dictionary`       The error dictionary, which finds edits without a person.
`replay`           How stored edits are made again, in the editor and in a run.
`stored_roof`      A corrected roof as the edit file keeps it.
`file`             Reading and writing the edit file.
`session`          A model that a person is editing, with undo.
=================  ==================================================================
"""
