//! A service's before, after and error hooks.

use futures_util::FutureExt;
use mesh_core::{Error, Result};

use crate::{
    Content, Context, Next, Service, event_matches, middleware::Middleware, routing::is_wild,
};

/// A hook, and the actions that it is for.
#[derive(Clone, Debug)]
pub(crate) struct ActionHook {
    stage: Stage,
    actions: String,
    middleware: Middleware,
}

/// The kinds of hook, from the outermost to the innermost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    Error,
    After,
    Before,
}

/// Hooks run around an action's handler, after its params have passed their schema, and not for a
/// result that comes from the cache. `actions` is an action's own name or a pattern, such as
/// `create`, `get-*`, `create|update` or `*`.
///
/// As in Node.js, hooks of one kind run in the order in which they were added, except that those
/// for `*` come first before the handler, and last after it.
impl Service {
    /// Runs `hook` before the handler, which gets the params that it returns. Its error fails the
    /// call.
    ///
    /// ```
    /// use moleculer_v4::{MoleculerError, Service};
    ///
    /// let posts = Service::new("posts").before("create|remove", |ctx, params| async move {
    ///     match ctx.meta().get("user") {
    ///         Some(_) => Ok(params),
    ///         None => Err(MoleculerError::client("log in first").with_code(401).into()),
    ///     }
    /// });
    /// ```
    #[must_use]
    pub fn before<F>(
        self,
        actions: &str,
        hook: impl Fn(Context, Content) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Content>> + Send + 'static,
    {
        let middleware = Middleware::new(move |ctx, params, next| {
            let params = hook(ctx.clone(), params);
            async move { next.run(ctx, params.await?).await }
        });
        self.hook(Stage::Before, actions, middleware)
    }

    /// Runs `hook` on the handler's result. The caller gets what it returns.
    #[must_use]
    pub fn after<F>(
        self,
        actions: &str,
        hook: impl Fn(Context, Content) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Content>> + Send + 'static,
    {
        let middleware = on_outcome(move |ctx, outcome| match outcome {
            Ok(result) => hook(ctx, result).left_future(),
            failed => std::future::ready(failed).right_future(),
        });
        self.hook(Stage::After, actions, middleware)
    }

    /// Runs `hook` when the handler or another hook fails. It returns a result in place of the
    /// error, or an error.
    #[must_use]
    pub fn on_error<F>(
        self,
        actions: &str,
        hook: impl Fn(Context, Error) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Content>> + Send + 'static,
    {
        let middleware = on_outcome(move |ctx, outcome| match outcome {
            Err(error) => hook(ctx, error).left_future(),
            succeeded => std::future::ready(succeeded).right_future(),
        });
        self.hook(Stage::Error, actions, middleware)
    }

    fn hook(mut self, stage: Stage, actions: &str, middleware: Middleware) -> Self {
        self.action_hooks.push(ActionHook { stage, actions: actions.to_owned(), middleware });
        self
    }

    /// Refuses a hook for no action, since a misspelt name would leave an action unguarded.
    pub(crate) fn check_hooks(&self) -> Result<()> {
        let names = || self.actions.iter().map(|action| &action.name);
        let mut patterns = self.action_hooks.iter().flat_map(|hook| hook.actions.split('|'));
        match patterns.find(|one| !is_wild(one) && !names().any(|name| name == one)) {
            None => Ok(()),
            Some(unused) => {
                let hint = mesh_core::text::suggest(unused, names());
                Err(Error::invalid(format_args!("the hook for {unused:?} matches no action{hint}")))
            }
        }
    }

    /// Wraps the handler of the action called `name` in its hooks.
    pub(crate) fn with_hooks(&self, name: &str, handler: Next) -> Next {
        let applies = |(_, hook): &(usize, &ActionHook)| {
            hook.actions == "*" || hook.actions.split('|').any(|one| event_matches(one, name))
        };
        let mut hooks: Vec<_> = self.action_hooks.iter().enumerate().filter(applies).collect();
        // The outer one of two runs first on the way in, and last on the way out.
        hooks.sort_by_key(|&(added, hook)| {
            let order = if hook.stage == Stage::Before { added } else { usize::MAX - added };
            (hook.stage, hook.actions != "*", order)
        });
        handler.wrapped(&Vec::from_iter(hooks.into_iter().map(|(_, hook)| hook.middleware.clone())))
    }
}

fn on_outcome<F>(hook: impl Fn(Context, Result<Content>) -> F + Send + Sync + 'static) -> Middleware
where
    F: Future<Output = Result<Content>> + Send + 'static,
{
    let hook = std::sync::Arc::new(hook);
    Middleware::new(move |ctx, params, next| {
        let hook = hook.clone();
        next.run(ctx.clone(), params).then(move |outcome| hook(ctx, outcome))
    })
}
