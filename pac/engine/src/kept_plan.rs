//! A client asks for a query's columns, and a moment later for its rows. One plan serves both.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pac_catalog::settings::Settings;
use pac_sql::Compiled;
use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;

use crate::context::Context;
use crate::planning::Planned;

/// A plan holds memory, its catalog's files, and the time at which its statement began.
const KEPT_FOR: Duration = Duration::from_millis(500);

/// The plan of one statement with its parameters, for as long as it may be used. That is once.
#[derive(Clone, Default)]
pub struct KeptPlan(Arc<Mutex<Option<Plan>>>);

/// A compiled query, and what it was compiled under.
struct Plan {
    planned: Planned,
    compiled: Compiled,
    settings: Settings,
    made: Instant,
    _place: OwnedSemaphorePermit,
}

impl KeptPlan {
    /// It keeps nothing while its user has another.
    pub(crate) fn of(context: &Context, planned: Planned, compiled: Compiled) -> Self {
        let Ok(place) = Arc::clone(&context.share.kept_plans).try_acquire_owned() else {
            return Self::default();
        };
        let plan = Plan {
            planned,
            compiled,
            settings: context.settings.clone(),
            made: Instant::now(),
            _place: place,
        };
        let kept = Self(Arc::new(Mutex::new(Some(plan))));
        let expiring = Arc::downgrade(&kept.0);
        context.share.threads.spawn(async move {
            tokio::time::sleep(KEPT_FOR).await;
            drop(expiring.upgrade().and_then(|plan| plan.lock().take()));
        });
        kept
    }

    /// `None` if it has expired, or if a table, user, grant or setting has changed since.
    pub(crate) fn take(self, context: &Context) -> Option<(Planned, Compiled)> {
        let Plan { planned, compiled, settings, made, .. } = self.0.lock().take()?;
        if made.elapsed() > KEPT_FOR
            || !Arc::ptr_eq(&planned.resolver.tables.catalog, &context.catalog)
            || settings != context.settings
        {
            return None;
        }
        context.resolvers.lock().push(Arc::clone(&planned.resolver));
        Some((planned, compiled))
    }
}
