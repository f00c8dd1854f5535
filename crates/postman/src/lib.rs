//! HTTP calls over AMQP, compatible with the postman sidecar.
