//! `CREATE PROPERTY GRAPH` and `DROP PROPERTY GRAPH`, as they are written.

use datafusion::common::{Result, TableReference};
use datafusion::sql::sqlparser::ast::{Expr, ObjectName};
use datafusion::sql::sqlparser::tokenizer::Token;

use super::cursor::Cursor;
use super::name::{Name, error_at};

/// Makes a reference of a name, with its catalog and its schema.
pub type Qualify<'a> = &'a dyn Fn(ObjectName) -> Result<TableReference>;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
pub enum GraphChange {
    Create {
        name: TableReference,
        tables: Vec<TableDefinition>,
        or_replace: bool,
        if_not_exists: bool,
    },
    Drop {
        name: TableReference,
        if_exists: bool,
    },
}

/// A table of vertices, or one of edges.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
pub struct TableDefinition {
    pub table: TableReference,
    /// Its alias, or else that of the table.
    pub name: Name,
    pub key: Vec<Name>,
    /// The source and the destination of an edge.
    pub ends: Vec<EndDefinition>,
    pub labels: Vec<(String, Properties)>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
pub struct EndDefinition {
    pub columns: Vec<Name>,
    pub vertex: Name,
    pub referenced: Vec<Name>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
pub enum Properties {
    AllExcept(Vec<Name>),
    Listed(Vec<(Expr, Option<Name>)>),
}

impl GraphChange {
    /// `None` for any other statement.
    pub fn parse(cursor: &mut Cursor, qualify: Qualify) -> Result<Option<Self>> {
        let or_replace = cursor.words("CREATE OR REPLACE PROPERTY GRAPH");
        let change = if or_replace || cursor.words("CREATE PROPERTY GRAPH") {
            let place = cursor.place();
            let if_not_exists = cursor.words("IF NOT EXISTS");
            if or_replace && if_not_exists {
                return Err(error_at(place, "IF NOT EXISTS cannot go with OR REPLACE"));
            }
            let name = qualify(cursor.object_name()?)?;
            cursor.expect_words("VERTEX|NODE TABLES")?;
            let mut tables =
                cursor.list(|cursor| TableDefinition::parse(cursor, qualify, false))?;
            if cursor.words("EDGE|RELATIONSHIP TABLES") {
                tables.extend(cursor.list(|cursor| TableDefinition::parse(cursor, qualify, true))?);
            }
            Self::Create {
                name,
                tables,
                or_replace,
                if_not_exists,
            }
        } else if cursor.words("DROP PROPERTY GRAPH") {
            let if_exists = cursor.words("IF EXISTS");
            Self::Drop {
                name: qualify(cursor.object_name()?)?,
                if_exists,
            }
        } else {
            return Ok(None);
        };
        cursor.expect_end().map(|()| Some(change))
    }
}

impl TableDefinition {
    fn parse(cursor: &mut Cursor, qualify: Qualify, is_edge: bool) -> Result<Self> {
        let place = cursor.place();
        let table = qualify(cursor.object_name()?)?;
        let has_alias = cursor.words("AS")
            || (cursor.has_name()
                && !cursor.has_word(
                    0,
                    &["KEY", "SOURCE", "LABEL", "DEFAULT", "PROPERTIES", "NO"],
                ));
        let name = if has_alias {
            cursor.name()?
        } else {
            Name {
                text: table.table().to_owned(),
                place,
            }
        };
        let key = if cursor.words("KEY") {
            cursor.list(Cursor::name)?
        } else {
            Vec::new()
        };
        let mut ends = Vec::new();
        for phrase in ["SOURCE KEY", "DESTINATION KEY"]
            .into_iter()
            .filter(|_| is_edge)
        {
            cursor.expect_words(phrase)?;
            let columns = cursor.list(Cursor::name)?;
            cursor.expect_words("REFERENCES")?;
            let mut vertex = cursor.name()?;
            // A vertex table is known by its last name.
            while cursor.symbol('.') {
                vertex = cursor.name()?;
            }
            let referenced = if cursor.has_token(0, &Token::LParen) {
                cursor.list(Cursor::name)?
            } else {
                Vec::new()
            };
            ends.push(EndDefinition {
                columns,
                vertex,
                referenced,
            });
        }
        let common = Properties::parse(cursor)?;
        let all = || Properties::AllExcept(Vec::new());
        let mut labels = Vec::new();
        loop {
            let label = match () {
                () if cursor.words("DEFAULT LABEL") => name.text.clone(),
                () if cursor.words("LABEL") => cursor.name()?.text,
                () => break,
            };
            let own = Properties::parse(cursor)?;
            labels.extend(
                common
                    .iter()
                    .cloned()
                    .chain(own.or_else(|| common.is_none().then(all)))
                    .map(|own| (label.clone(), own)),
            );
        }
        if labels.is_empty() {
            labels.push((name.text.clone(), common.unwrap_or_else(all)));
        }
        Ok(Self {
            table,
            name,
            key,
            ends,
            labels,
        })
    }
}

impl Properties {
    fn parse(cursor: &mut Cursor) -> Result<Option<Self>> {
        Ok(Some(if cursor.words("NO PROPERTIES") {
            Self::Listed(Vec::new())
        } else if cursor.words("PROPERTIES ALL COLUMNS")
            || cursor.words("PROPERTIES ARE ALL COLUMNS")
        {
            Self::AllExcept(if cursor.words("EXCEPT") {
                cursor.list(Cursor::name)?
            } else {
                Vec::new()
            })
        } else if cursor.words("PROPERTIES") {
            Self::Listed(cursor.list(Cursor::named_expr)?)
        } else {
            return Ok(None);
        }))
    }
}
