//! What the verifier knows of a column, and of a relation.

use super::units::{Source, Value};

/// What is known of one column or expression.
#[derive(Clone, Copy)]
pub struct Facts {
    pub value: Value,
    /// It can show a protected column's value.
    pub protected: bool,
    /// It depends on the hash key, or on aggregates that have no noise yet.
    pub secret: bool,
    pub never_null: bool,
    /// It sorts as a stored column does.
    pub is_stored: bool,
    pub role: Role,
}

/// What a value is to the mechanism.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Data,
    Constant,
    /// The NULL that pads a branch of a union.
    Null,
    /// The digest of its row's unit.
    Digest,
    /// The digest of one of the units whose rows were grouped into this one.
    Holder,
    /// Some worlds.
    Mask,
    /// No world but those that hold the row's units.
    SampleMask,
    /// The worlds of the guarded pool that has made this payload: none if its group is small.
    GroupMask(Value),
    /// One record of a unit, or a list of them. Its other facts are those of the group's key.
    Records,
    /// A list in the order in which rows happened to arrive.
    Unordered,
    /// A protected value, divided by the width of a bin.
    Quotient,
    /// A key that no window has been sorted by yet.
    Opaque,
}

impl Role {
    pub fn is_digest(self) -> bool {
        matches!(self, Self::Digest | Self::Holder)
    }

    pub fn is_mask(self) -> bool {
        matches!(self, Self::Mask | Self::SampleMask | Self::GroupMask(_))
    }

    pub fn is_constant(self) -> bool {
        matches!(self, Self::Constant | Self::Null)
    }

    /// The role of a value that is one of `choices`. A constant may stand for a mask.
    pub fn of_any(choices: &[Facts]) -> Self {
        let all = |test: fn(Self) -> bool| choices.iter().all(|choice| test(choice.role));
        if !all(|role| role != Self::Unordered) {
            Self::Unordered
        } else if all(|role| role == Self::Null) {
            Self::Null
        } else if all(|role| role.is_digest() || role == Self::Null) {
            Self::Digest
        } else if all(|role| role.is_mask() || role.is_constant()) && !all(Self::is_constant) {
            Self::Mask
        } else {
            Self::Data
        }
    }
}

impl Facts {
    pub fn of(value: Value) -> Self {
        Self {
            value,
            protected: false,
            secret: false,
            never_null: false,
            is_stored: false,
            role: Role::Data,
        }
    }

    /// These facts for a value that is computed from `inputs`, and so reveals what they do.
    pub fn derived_from(self, inputs: &[Self]) -> Self {
        Self {
            protected: inputs.iter().any(|input| input.protected),
            secret: inputs.iter().any(|input| input.secret),
            ..self
        }
    }

    /// These facts for a result of one of our functions, which shows no column as it is.
    pub fn as_secret(self, role: Role) -> Self {
        Self { protected: false, secret: true, role, ..self }
    }
}

/// What is known of a relation.
#[derive(Clone, Default)]
pub struct Flow {
    pub columns: Vec<Facts>,
    /// Where its rows come from, until they are pooled.
    pub sources: Vec<Source>,
    /// The payloads of the pools whose small groups still decide which of its rows exist.
    pub unscreened: Vec<Value>,
    /// Values in which no two of its rows agree, if some are known.
    pub grain: Option<Vec<Value>>,
}

pub fn values_of(columns: &[Facts]) -> Vec<Value> {
    columns.iter().map(|column| column.value).collect()
}
