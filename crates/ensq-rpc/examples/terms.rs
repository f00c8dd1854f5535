//! Erlang terms without a Rust type: an endpoint that matches on tuples, as an Erlang one would.
//!
//! `cargo run -p ensq-rpc --example terms [nsq://localhost:4150]`

use ensq_rpc::{Caller, Context, Encoding, Endpoint, Term};

async fn lists(_: Context, request: Term) -> ensq_rpc::Result<Term> {
    let (status, value) = match &request {
        Term::Tuple(call) => match &call[..] {
            [Term::Atom(name), Term::List(items)] if name == "reverse" => {
                ("ok", Term::List(items.iter().rev().cloned().collect()))
            }
            _ => ("error", Term::atom("undef")),
        },
        _ => ("error", Term::atom("badarg")),
    };
    Ok(Term::Tuple(vec![Term::atom(status), value]))
}

#[tokio::main]
async fn main() -> ensq_rpc::Result<()> {
    let broker = std::env::args().nth(1).unwrap_or("mem://".into());
    let endpoint = Endpoint::builder(&broker).serve("lists", lists).start().await?;
    let caller = Caller::builder(&broker).encoding(Encoding::Bert).start().await?;

    for function in ["reverse", "shuffle"] {
        let items = vec![Term::atom("a"), Term::Integer(2), Term::Binary("three".into())];
        let request = Term::Tuple(vec![Term::atom(function), Term::List(items)]);
        let response: Term = caller.call("lists", &request).await?;
        println!("{request} -> {response}");
    }

    caller.shutdown().await;
    endpoint.shutdown().await;
    Ok(())
}
