//! Aggregates and windows: within one unit they are ordinary, and across units only a pool may count.

use datafusion::common::DFSchema;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Aggregate, Expr, SortExpr, Window};

use super::bounded::role_within_unit;
use super::facts::{Facts, Flow, Role, values_of};
use super::units::{Domain, Identifier, Value};
use super::{Result, Verifier, reject};
use crate::functions::{Mode, Pool, Quantile};

/// What the verifier needs to know of a call that makes 64 worlds of rows.
struct Pooling {
    /// Its first argument is the digest of each row's unit.
    takes_digest: bool,
    /// It measures something, rather than only say which worlds hold the group.
    measures: bool,
    has_guards: bool,
    /// Its guards take each row for all that one unit adds to the group.
    takes_totals: bool,
}

impl Verifier {
    /// Whether `pool` clips, and at no smaller `k` than the settings ask for.
    pub(super) fn has_guards(&self, pool: &Pool) -> bool {
        pool.is_guarded() && Some(pool.min_units) >= self.min_units
    }

    fn pooling_of(&self, call: &AggregateFunction, arguments: &[Facts]) -> Option<Pooling> {
        if let Some(pool) = Pool::of(&call.func).filter(|pool| pool.mode != Mode::PerUnit) {
            return Some(Pooling {
                takes_digest: pool.owned,
                measures: !pool.inputs.is_empty(),
                has_guards: self.has_guards(pool),
                takes_totals: pool.is_guarded(),
            });
        }
        Quantile::of(&call.func).map(|quantile| Pooling {
            takes_digest: arguments.first().is_some_and(|first| first.role != Role::Null),
            measures: true,
            has_guards: quantile.min_units.is_some() && quantile.min_units >= self.min_units,
            takes_totals: false,
        })
    }

    pub(super) fn aggregate(&mut self, node: &Aggregate) -> Result<Flow> {
        let input = self.node(&node.input)?;
        let schema = node.input.schema();
        self.require_one_unit(&input)?;
        let keys = self.all_facts(&node.group_expr, schema, &input)?;
        let key_values = values_of(&keys);
        let is_within_unit = self.units.keep_units_apart(&input.sources, &key_values);

        let mut results = Vec::new();
        let mut pools = Vec::new();
        for call in &node.aggr_expr {
            let Expr::AggregateFunction(call) = call.clone().unalias_nested().data else {
                return reject("an aggregate is not a plain call");
            };
            let arguments = self.all_facts(&call.params.args, schema, &input)?;
            let pickers =
                self.pickers(&call.params.filter, &call.params.order_by, schema, &input)?;
            let result = self.new_facts();
            let is_of_digests = arguments.iter().all(|argument| argument.role.is_digest());
            results.push(if self.is_bounded && is_within_unit && !is_of_digests {
                let role = role_within_unit(call.func.name(), &call.params, &arguments, schema)?;
                Facts {
                    role,
                    ..within_unit(call.func.name(), &[arguments, pickers].concat(), result)
                }
            } else if self.is_bounded
                && !(is_of_digests && matches!(call.func.name(), "min" | "max"))
            {
                // Only the join along a link may look at several units, to see whether they are one.
                return reject("an ordinary aggregate spans several units");
            } else if let Some(pooling) = self.pooling_of(&call, &arguments) {
                self.check_pool(&pooling, &arguments, &key_values, &input)?;
                pools.push((pooling, result.value));
                result.as_secret(Role::Data)
            } else if let Some(role) = bookkeeping_role(call.func.name(), &arguments) {
                Facts {
                    never_null: arguments[0].never_null,
                    role,
                    ..result.derived_from(&arguments)
                }
            } else if is_within_unit {
                let is_payload = Pool::of(&call.func).is_some();
                let result = within_unit(call.func.name(), &[arguments, pickers].concat(), result);
                if is_payload { result.as_secret(Role::Data) } else { result }
            } else if call.func.name() == "count" && arguments.iter().all(counts_units) {
                // It decides whether a distinct value is rare, and cannot leave as it is.
                result.as_secret(Role::Data)
            } else {
                return reject("an ordinary aggregate spans several units");
            });
        }
        if !pools.is_empty() {
            return self.pooled(keys, results, &pools, input);
        }

        let mut sources = input.sources;
        let holders = results.iter().filter(|result| result.role == Role::Holder);
        if !is_within_unit && !sources.is_empty() {
            // The group holds nothing but its keys, digests and masks. It goes by the unit that is
            // picked for it, or else by that of the row that looks it up.
            let is_link = holders.clone().next().is_none();
            let kept = self.units.identifiers_of(&sources).filter(|own| {
                own.domain != Domain::Digest && self.units.are_among(&own.values, &key_values)
            });
            let kept = kept.map(|own| Identifier { is_link, ..own.clone() }).collect();
            sources = vec![self.units.add_source(kept)];
        }
        for (holder, &source) in holders.zip(sources.first().into_iter().cycle()) {
            self.units.add_digest(source, holder.value, false);
        }
        let grain = keys.iter().filter(|key| !key.role.is_constant()).map(|key| key.value);
        let grain = Some(grain.collect());
        Ok(Flow { columns: [keys, results].concat(), sources, unscreened: input.unscreened, grain })
    }

    /// What decides which of its rows a call takes, or which comes first. Picking by a value can copy
    /// it, unless that is only the order of a stored column.
    fn pickers(
        &mut self,
        filter: &Option<Box<Expr>>,
        order: &[SortExpr],
        schema: &DFSchema,
        flow: &Flow,
    ) -> Result<Vec<Facts>> {
        let mut pickers = Vec::new();
        for key in order {
            let facts = self.facts(&key.expr, schema, flow)?;
            pickers.push(Facts { protected: facts.protected && !facts.is_stored, ..facts });
        }
        pickers
            .extend(filter.as_deref().map(|filter| self.facts(filter, schema, flow)).transpose()?);
        Ok(pickers)
    }

    fn check_pool(
        &self,
        pooling: &Pooling,
        arguments: &[Facts],
        keys: &[Value],
        input: &Flow,
    ) -> Result<()> {
        let needs_guards = self.min_units.is_some() && !pooling.has_guards;
        if input.sources.is_empty() {
            // Counting the small groups would show them as well as listing them.
            let counts_small_groups =
                needs_guards && pooling.measures && !input.unscreened.is_empty();
            return if counts_small_groups {
                reject("small groups are not left out")
            } else {
                Ok(())
            };
        }
        let Some(first) = arguments.first() else {
            return reject("a pool takes rows without their units");
        };
        // A row must count in just its unit's worlds, or the worlds would not differ by that unit.
        let is_sampled = if pooling.takes_digest {
            let found = self.units.identified_by(&input.sources, &Domain::Digest, &[first.value]);
            matches!(found, Some((_, false)))
        } else {
            first.role == Role::SampleMask || (!pooling.measures && first.role.is_mask())
        };
        if !is_sampled {
            return reject("a pool takes rows without their units");
        }
        // Without them one outlier sets the size of the answer, and of its noise.
        if needs_guards && (pooling.measures || pooling.takes_digest) {
            return reject("a pool lacks its guards");
        }
        // A unit that came as many rows would be clipped as many small ones, which is not at all.
        let group_and_unit = [keys, &[first.value]].concat();
        let is_one_row = |grain: &Vec<Value>| self.units.are_among(grain, &group_and_unit);
        if pooling.takes_totals && !input.grain.as_ref().is_some_and(is_one_row) {
            return reject("a guarded pool lacks its per-unit step");
        }
        Ok(())
    }

    /// The groups of a pool, which belong to no unit. `pools` has each call, and its result.
    fn pooled(
        &mut self,
        mut keys: Vec<Facts>,
        results: Vec<Facts>,
        pools: &[(Pooling, Value)],
        input: Flow,
    ) -> Result<Flow> {
        // Another result would be pooled rows' exact companion.
        if pools.len() < results.len() {
            return reject("an ordinary aggregate spans several units");
        }
        let unscreened = match pools {
            // The one row of a total is there whoever is.
            _ if keys.is_empty() || self.min_units.is_none() => Vec::new(),
            [(pooling, payload), ..] if pooling.has_guards || !input.sources.is_empty() => {
                vec![*payload]
            }
            _ => input.unscreened,
        };
        for key in &mut keys {
            key.value = self.units.new_value();
        }
        Ok(Flow { columns: [keys, results].concat(), unscreened, ..Flow::default() })
    }

    /// A window reads its neighbours' rows, so they must be the same unit's.
    pub(super) fn window(&mut self, node: &Window) -> Result<Flow> {
        let mut flow = self.node(&node.input)?;
        let schema = node.input.schema();
        self.require_one_unit(&flow)?;
        for call in &node.window_expr {
            let Expr::WindowFunction(call) = call.clone().unalias_nested().data else {
                return reject("a window is not a plain call");
            };
            let keys = self.all_facts(&call.params.partition_by, schema, &flow)?;
            if !self.units.keep_units_apart(&flow.sources, &values_of(&keys)) {
                return reject("a window spans several units");
            }
            let has_guards = self.is_bounded || self.min_units.is_some();
            if has_guards && !keys.iter().any(|key| key.role == Role::Opaque) {
                return reject("a window may inherit an order in which other units have a say");
            }
            let arguments = self.all_facts(&call.params.args, schema, &flow)?;
            let pickers =
                self.pickers(&call.params.filter, &call.params.order_by, schema, &flow)?;
            let mut result =
                within_unit(call.fun.name(), &[arguments, pickers].concat(), self.new_facts());
            // A rank shows no value of what it sorts by.
            result.protected &= call.params.args.iter().any(Expr::any_column_refs);
            flow.columns.push(result);
        }
        for used in flow.columns.iter_mut().filter(|column| column.role == Role::Opaque) {
            used.role = Role::Data;
        }
        Ok(flow)
    }
}

/// The role of an aggregate of digests or of masks, which holds nothing of the rows' values.
fn bookkeeping_role(function: &str, arguments: &[Facts]) -> Option<Role> {
    let [argument] = arguments else { return None };
    match (function, argument.role) {
        ("min" | "max" | "first_value", role) if role.is_digest() => Some(Role::Holder),
        ("bit_or", Role::SampleMask) => Some(Role::SampleMask),
        ("bit_or", role) if role.is_mask() => Some(Role::Mask),
        ("bit_or", Role::Constant) => Some(Role::Constant),
        _ => None,
    }
}

fn counts_units(argument: &Facts) -> bool {
    argument.role.is_digest() || argument.role.is_constant()
}

/// The facts of an ordinary aggregate or window function of one unit's rows. A count shows no value.
fn within_unit(function: &str, arguments: &[Facts], result: Facts) -> Facts {
    let derived = result.derived_from(arguments);
    Facts { protected: derived.protected && function != "count", ..derived }
}
