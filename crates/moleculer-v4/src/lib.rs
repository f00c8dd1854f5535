//! A Moleculer node that joins clusters speaking protocol 4 or 5.

pub mod wire;
