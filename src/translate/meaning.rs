//! What end codes and exceptions mean, and what to try.
