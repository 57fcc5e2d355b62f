"""Copy a CityJSON or CityGML file with some solids replaced and all else unchanged."""
