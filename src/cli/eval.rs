//! `celwall eval` prints the value of an expression for a request that its flags describe.

use std::path::PathBuf;

use clap::Args;

use super::request::RequestArgs;
use super::{Failed, load, print, report};
use crate::config::{Config, Files, Overrides};
use crate::control::offline_history;
use crate::document::{Location, Problems, Source};
use crate::engine::FirstRequest;
use crate::expr::{Phase, ValueExpression};
use crate::facts::body::FieldNeeds;
use crate::facts::sample::Url;
use crate::util::time::Timestamp;

/// The arguments of `celwall eval`.
#[derive(Args)]
#[command(after_help = r#"Examples:
  celwall eval request.path --url '/a/../login?next=/'
  celwall eval "user_agent.client == 'curl'" -A curl/8.5.0"#)]
pub struct Eval {
    /// The expression, such as "'bot' in request.headers['User-Agent']"
    #[arg(value_name = "EXPR", allow_hyphen_values = true)]
    expression: String,
    /// Use the lists and GeoIP databases of this configuration file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The request's URL, or just its path and query
    #[arg(long, default_value = "http://localhost/", value_parser = Url::parse, help_heading = "The request")]
    url: Url,
    #[command(flatten)]
    request: RequestArgs,
}

impl Eval {
    pub(super) fn execute(self) -> Result<(), Failed> {
        let mut problems = Problems::default();
        let config = match &self.config {
            Some(path) => load(path, &Overrides::default(), &mut Files::default(), offline_history)?.0,
            None => Config::embedded("defaults", "{}", &Overrides::default(), &mut problems).ok_or(Failed)?,
        };
        let mut diagnostics = Vec::new();
        let formula = ValueExpression::compile(&self.expression, Phase::Access, config.scope(), &mut diagnostics);
        let source = Source::new("expression", self.expression);
        for diagnostic in diagnostics {
            let location = Location::new(&source, diagnostic.span.clone());
            problems.add(diagnostic.into_problem(&location));
        }
        report(&problems);
        let formula = formula.ok_or(Failed)?;

        let sample = self.request.request_spec(self.url).sample(
            "localhost",
            config.settings.limits.inspect_body,
            Timestamp::now(),
        );
        let mut sample = sample.map_err(|reason| format!("celwall responds with 400, because {reason}"))?;
        let domain = &config.domains[config.domain_index(&sample.request.host).unwrap_or(0)];
        domain.paths.classify(&sample.method, &mut sample.request);
        sample.read_body(FieldNeeds::everything());
        let lookups = config.lookups(Default::default(), &[]);
        let facts = sample.facts(&lookups);
        let value = formula.value(&facts, &FirstRequest { limiters: &formula.needs.limiters, facts: &facts });
        print(value.map_err(|error| format!("cannot evaluate the expression: {error}"))?);
        Ok(())
    }
}
