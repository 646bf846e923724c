//! The errors and warnings that `accache check` collects.

/// Problems that prevent hits or make them expensive. Each entry ends with its remedy.
#[derive(Default)]
pub struct Findings {
    pub errors: Vec<String>,
    pub warnings: Vec<String>,
}

impl Findings {
    pub fn error(&mut self, message: &str, help: &str) {
        self.errors.push(finding(message, help));
    }

    pub fn warning(&mut self, message: &str, help: &str) {
        self.warnings.push(finding(message, help));
    }
}

fn finding(message: &str, help: &str) -> String {
    format!("{message}\n  help: {}", help.replace('\n', "\n        "))
}
