//! Starts real brokers and foreign peers, and runs the conformance cases.
