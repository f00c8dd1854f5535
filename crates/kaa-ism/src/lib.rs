//! Typed services for Kaa's inter-service messaging over NATS.
