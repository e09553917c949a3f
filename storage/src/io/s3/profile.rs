//! A profile from the AWS command's two files, `~/.aws/config` and `~/.aws/credentials`.

use std::collections::BTreeMap;
use std::io::ErrorKind;

use super::variable;

/// It has no `Debug`, so that its keys cannot stray into a log.
pub struct Profile {
    pub name: String,
    settings: BTreeMap<String, String>,
}

impl Profile {
    /// The one that `AWS_PROFILE` names, or else the default one, which need not exist.
    pub fn load() -> Result<Self, String> {
        let named = variable("AWS_PROFILE");
        let mut profile = Self { name: named.clone().unwrap_or("default".into()), settings: BTreeMap::new() };
        for (override_name, file) in [("AWS_CONFIG_FILE", "config"), ("AWS_SHARED_CREDENTIALS_FILE", "credentials")] {
            let path = variable(override_name).or_else(|| Some(format!("{}/.aws/{file}", variable("HOME")?)));
            let Some(path) = path else { continue };
            match std::fs::read_to_string(&path) {
                Ok(text) => profile.read(&text),
                Err(cause) if cause.kind() == ErrorKind::NotFound => {}
                Err(cause) => return Err(format!("cannot read {path}: {cause}")),
            }
        }
        match named {
            Some(name) if profile.settings.is_empty() => Err(format!("there is no AWS profile named '{name}'")),
            _ => Ok(profile),
        }
    }

    fn read(&mut self, text: &str) {
        // The indent of a key without a value, under which another service's settings follow.
        let (mut is_ours, mut nested_below) = (false, None);
        for line in text.trim_start_matches('\u{feff}').lines() {
            let (indent, line) = (line.len() - line.trim_start().len(), line.trim());
            if let Some((section, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
                (is_ours, nested_below) = (section.trim().trim_start_matches("profile ").trim() == self.name, None);
            } else if let Some((key, value)) = line.split_once('=')
                && is_ours
                && !line.starts_with(['#', ';'])
                && nested_below.is_none_or(|outer| indent <= outer)
            {
                nested_below = value.is_empty().then_some(indent);
                self.settings.insert(key.trim().to_lowercase(), value.trim().to_owned());
            }
        }
    }

    pub fn get(&self, key: &str) -> Option<String> {
        self.settings.get(key).filter(|value| !value.is_empty()).cloned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_profiles_own_settings_are_read() {
        let mut profile = Profile { name: "work".into(), settings: BTreeMap::new() };
        profile
            .read("[default]\nregion=a\n[profile work] # ours\r\n# region = b\ns3 =\n  region = c\nToken = x/y==\r\n");
        assert_eq!([profile.get("region"), profile.get("token")], [None, Some("x/y==".into())]);
    }
}
