use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

use anyhow::Context as _;
use moleculer_v4::{
    Broker, Context, Error, ErrorKind, HealthServer, Node, Result, Service, with_state,
};
use serde::{Deserialize, Serialize};

/// How many of each item are left.
type Stock = Arc<Mutex<HashMap<String, u32>>>;

#[derive(Serialize, Deserialize)]
struct Order {
    item: String,
    count: u32,
}

fn shop(stock: &Stock) -> Service {
    Service::new("shop").action("buy", with_state(stock, buy))
}

/// Takes the items out of the stock, and answers with their price.
async fn buy(stock: Stock, ctx: Context, order: Order) -> Result<u32> {
    let price: u32 = ctx.call("prices.get", &order.item).await?;
    let total = price.checked_mul(order.count).context("the total is too large")?;
    take(&stock, &order)?;
    ctx.emit("shop.sold", &order).await?;
    Ok(total)
}

fn take(stock: &Stock, order: &Order) -> Result<(), OutOfStock> {
    let mut stock = stock.lock().unwrap();
    let left = stock.get_mut(&order.item).filter(|left| **left >= order.count);
    *left.ok_or_else(|| OutOfStock(order.item.clone()))? -= order.count;
    Ok(())
}

struct OutOfStock(String);

impl From<OutOfStock> for Error {
    fn from(OutOfStock(item): OutOfStock) -> Self {
        Error::new(ErrorKind::NotFound, format!("not enough {item} is left"))
    }
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    tracing_subscriber::fmt().init();
    let stock = Arc::new(Mutex::new(HashMap::from([("tea".to_owned(), 10)])));

    let health = HealthServer::bind("127.0.0.1:9100").await?;
    let node = Node::builder(Broker::from_env()?).service(shop(&stock)).start().await?;
    health.watch(node.probe());

    node.run_until_signal().await;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The shop with three teas, beside a stand-in for the service that it calls.
    async fn start() -> Result<Node> {
        let stock = Arc::new(Mutex::new(HashMap::from([("tea".to_owned(), 3)])));
        let prices = Service::new("prices").action("get", |_, _item: String| async { Ok(4) });
        Node::builder(Broker::in_memory()).service(shop(&stock)).service(prices).start().await
    }

    fn tea(count: u32) -> Order {
        Order { item: "tea".into(), count }
    }

    #[tokio::test]
    async fn it_sells_until_the_stock_is_gone() -> Result<()> {
        let node = start().await?;
        assert_eq!(node.call::<u32>("shop.buy", tea(2)).await?, 8);
        let error = node.call::<u32>("shop.buy", tea(2)).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::NotFound);
        Ok(())
    }

    #[tokio::test]
    async fn orders_at_once_get_one_tea_each() -> Result<()> {
        let node = start().await?;
        let orders = (0..5).map(|_| node.call::<u32>("shop.buy", tea(1)));
        let outcomes = moleculer_v4::join_all(orders).await;
        assert_eq!(outcomes.iter().filter(|outcome| outcome.is_ok()).count(), 3);
        Ok(())
    }
}
