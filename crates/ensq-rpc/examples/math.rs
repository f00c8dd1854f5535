//! An endpoint and a caller: typed calls in each encoding, and an error inside the body.
//!
//! `cargo run -p ensq-rpc --example math [nsq://localhost:4150]`

use ensq_rpc::{Caller, Context, Encoding, Endpoint};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Divide {
    dividend: i64,
    divisor: i64,
}

type Quotient = Result<i64, String>;

/// The protocol has no error reply, so the answer is a `Result` of its own.
async fn divide(_: Context, request: Divide) -> ensq_rpc::Result<Quotient> {
    let quotient = request.dividend.checked_div(request.divisor);
    Ok(quotient.ok_or_else(|| format!("cannot divide by {}", request.divisor)))
}

#[tokio::main]
async fn main() -> ensq_rpc::Result<()> {
    let broker = std::env::args().nth(1).unwrap_or("mem://".into());
    let endpoint = Endpoint::builder(&broker).serve("divide", divide).start().await?;
    let caller = Caller::builder(&broker).start().await?;

    for (encoding, divisor) in
        [(Encoding::Json, 6), (Encoding::MessagePack, 7), (Encoding::Bert, 0)]
    {
        let request = Divide { dividend: 42, divisor };
        let quotient: Quotient = caller.call("divide", &request).encoding(encoding).await?;
        println!("42 / {divisor} in {encoding}: {quotient:?}");
    }

    caller.shutdown().await;
    endpoint.shutdown().await;
    Ok(())
}
