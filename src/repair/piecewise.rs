//! Planning without DataFusion's piecewise merge join, which loses rows of outer joins, claims a false
//! order, and can hang. The setting that turns it on is off by default.

use datafusion::catalog::Session;
use datafusion::execution::SessionState;

/// The session to plan with, if `session` has that setting on.
pub fn without_piecewise_joins(session: &dyn Session) -> Option<SessionState> {
    let is_on = (session.config_options().optimizer).enable_piecewise_merge_join;
    let state = session.as_any().downcast_ref::<SessionState>();
    let mut state = state.filter(|_| is_on)?.clone();
    let options = &mut state.config_mut().options_mut().optimizer;
    options.enable_piecewise_merge_join = false;
    Some(state)
}
