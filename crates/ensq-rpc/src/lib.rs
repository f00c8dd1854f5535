//! Request and response over NSQ, compatible with Erlang's ensq_rpc.
