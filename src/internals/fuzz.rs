//! What the fuzz targets and their seeded tests run.
