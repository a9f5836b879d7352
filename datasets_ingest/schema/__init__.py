"""The records that describe a data set: classes, bands, geometry, the manifest."""
