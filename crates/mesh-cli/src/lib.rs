//! The mesh, postman, dl-agent and dl-mon programs.
