//! Pairs a schema with the code that reads such a value, and says what a key holds when it is left out.

use serde_json::Value;

use super::{Context, Field, Schema, choice, expand};
use crate::document::{self, Fields, Location, Node, parse_boolean};

type ReadFn<T> = dyn Fn(&Node, &mut Context<'_>) -> Option<T> + Send + Sync;

/// Reads one type of value. If the value is wrong, it reports that and gives `None`.
pub struct Reader<T> {
    pub schema: Schema,
    read: Box<ReadFn<T>>,
}

impl<T: 'static> Reader<T> {
    pub fn new(schema: Schema, read: impl Fn(&Node, &mut Context<'_>) -> Option<T> + Send + Sync + 'static) -> Self {
        Self { schema, read: Box::new(read) }
    }

    pub fn read(&self, node: &Node, cx: &mut Context<'_>) -> Option<T> {
        (self.read)(node, cx)
    }

    pub fn map<U: 'static>(self, convert: impl Fn(T) -> U + Send + Sync + 'static) -> Reader<U> {
        Reader::new(self.schema, move |node, cx| (self.read)(node, cx).map(&convert))
    }

    /// Refuses a value that is not valid. In the message, `complaint` follows the key's name.
    pub fn ensure(self, is_valid: impl Fn(&T) -> bool + Send + Sync + 'static, complaint: impl Into<String>) -> Self {
        let complaint = complaint.into();
        Self::new(self.schema, move |node, cx| match (cx.key, (self.read)(node, cx)?) {
            (_, value) if is_valid(&value) => Some(value),
            (key, _) => cx.problems.refuse(&node.location, format!("`{key}` {complaint}")),
        })
    }

    /// Keeps the value's location, for a check that comes later.
    pub fn located(self) -> Reader<(T, Location)> {
        Reader::new(self.schema, move |node, cx| Some(((self.read)(node, cx)?, node.location.clone())))
    }

    /// Reads a list of such values, or a single one.
    pub fn list(self) -> Reader<Vec<T>> {
        Reader::new(self.schema.one_or_many(), move |node, cx| {
            let items: Vec<_> = node.one_or_many().iter().map(|item| (self.read)(item, cx)).collect();
            items.into_iter().collect()
        })
    }

    /// Also takes `false`, which turns off a setting that would be inherited.
    pub fn or_off(self) -> Self {
        Self::new(Schema::AnyOf(vec![self.schema, choice([false])]), move |node, cx| {
            if node.as_text().and_then(parse_boolean) == Some(false) { None } else { (self.read)(node, cx) }
        })
    }

    /// Sets the vendor's type and limits for the value. A file is not held to them.
    pub fn in_api(self, schema: Schema) -> Self {
        Self { schema: self.schema.in_api(schema), ..self }
    }

    /// Sets the default, as a user would write it. The schemas publish it, and the API fills it in.
    pub fn default(self, written: impl Into<Value>) -> Key<T> {
        let written = written.into();
        let text = written.as_str().map_or_else(|| written.to_string(), str::to_owned);
        let node = Node { value: document::Value::Text(text), location: Location::nowhere() };
        Key { reader: self, required: false, fallback: Fallback::Written(written, node) }
    }

    /// Sets a default that the schemas do not publish.
    pub fn or_else(self, make: fn() -> T) -> Key<T> {
        Key { reader: self, required: false, fallback: Fallback::Made(make) }
    }
}

impl<T: Default + 'static> Reader<T> {
    /// A key that is left out is empty, zero, or a section with all of its defaults.
    pub fn or_default(self) -> Key<T> {
        self.or_else(T::default)
    }

    /// A key that is left out is an error. An empty value stands in for it, so that reading can go on.
    pub fn required(self) -> Key<T> {
        Key { required: true, ..self.or_default() }
    }
}

/// How one key is read. A [`Reader`] alone makes an optional key.
pub struct Key<T> {
    reader: Reader<T>,
    required: bool,
    fallback: Fallback<T>,
}

/// The value of a key that is absent or wrong.
enum Fallback<T> {
    Written(Value, Node),
    Made(fn() -> T),
}

impl<T: 'static> From<Reader<T>> for Key<Option<T>> {
    fn from(reader: Reader<T>) -> Self {
        reader.map(Some).or_default()
    }
}

impl<T: 'static> Key<T> {
    pub fn field(self, name: &'static str, description: &'static str) -> Field {
        let default = if let Fallback::Written(value, _) = self.fallback { Some(value) } else { None };
        Field { name, schema: self.reader.schema, required: self.required, default, description }
    }

    pub fn read(&self, name: &'static str, fields: &Fields<'_>, cx: &mut Context<'_>) -> T {
        cx.key = name;
        let node = if self.required { fields.require(name, cx.problems) } else { fields.get(name) };
        let value = node.and_then(|node| {
            if cx.has_variables {
                self.reader.read(&expand(node, cx.problems)?, cx)
            } else {
                self.reader.read(node, cx)
            }
        });
        value.unwrap_or_else(|| match &self.fallback {
            Fallback::Written(_, node) => self.reader.read(node, cx).expect("the defaults are constant"),
            Fallback::Made(make) => make(),
        })
    }
}
