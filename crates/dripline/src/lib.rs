//! Services and clients for a dripline slow-controls mesh.
