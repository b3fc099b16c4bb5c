//! Seeded property tests of the codecs and of translation.
