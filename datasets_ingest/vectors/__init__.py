"""Labels as polygons: GeoPackage, Shapefile or GeoJSON."""
