//! The stock modules and a lab's own, on the in-memory broker and a scripted instrument.

mod files;
mod heartbeats;
mod instruments;
mod own_modules;
mod support;
