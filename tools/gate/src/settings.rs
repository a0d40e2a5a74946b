// SPDX-License-Identifier: GPL-2.0

//! The gate's settings, from `/etc/gspctl/config.toml`.

use nvgsp::{Address, System};
use nvgsp_host::failure::Result;
use nvgsp_host::{input, lock};
use serde::de::{self, Deserializer};
use serde::Deserialize;
use std::io::ErrorKind;
use std::time::Duration;

pub const PATH: &str = "/etc/gspctl/config.toml";
const SIZE_LIMIT: u64 = 1 << 20;

/// Which GPUs the gate manages.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Scope {
    /// Every GPU from Turing on.
    #[default]
    All,
    Listed(Vec<Address>),
    /// The GPUs that the module holds or should hold. This applies only without a settings file.
    Module,
}

/// Where nvgsp runs while the gate cleans a GPU.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    /// On the host if the host has the module, and otherwise in the helper VM.
    #[default]
    Auto,
    Module,
    Vm,
}

/// What the gate does with a GPU whose verdict is `unknown`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OnUnknown {
    #[default]
    Refuse,
    Warn,
}

/// The manual's page on the gate describes each key.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub gpus: Scope,
    pub method: Method,
    pub log_only: bool,
    pub wipe: bool,
    /// Whether every wipe overwrites VRAM. This implies `wipe`.
    pub overwrite: bool,
    pub repair: bool,
    pub strict: bool,
    pub unknown: OnUnknown,
    #[serde(deserialize_with = "text")]
    pub test: Option<String>,
    #[serde(deserialize_with = "seconds")]
    pub test_timeout: Duration,
    #[serde(deserialize_with = "text")]
    pub test_guest: Option<String>,
    #[serde(deserialize_with = "seconds")]
    pub lock_timeout: Duration,
    /// Whether the settings file exists.
    #[serde(skip)]
    pub from_file: bool,
    /// Set by a hook copy with `vm=yes`: the helper VM serves each GPU that is not the module's.
    #[serde(skip)]
    pub prefers_vm: bool,
    /// Why the settings file could not be read. Every GPU is then managed, and none is ready.
    #[serde(skip)]
    pub error: Option<String>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            gpus: Scope::All,
            method: Method::Auto,
            log_only: false,
            wipe: false,
            overwrite: false,
            repair: false,
            strict: false,
            unknown: OnUnknown::Refuse,
            test: None,
            test_timeout: Duration::from_secs(600),
            test_guest: None,
            lock_timeout: lock::GPU_LIMIT,
            from_file: false,
            prefers_vm: false,
            error: None,
        }
    }
}

fn text<'de, D: Deserializer<'de>>(from: D) -> std::result::Result<Option<String>, D::Error> {
    let text = String::deserialize(from)?;
    match text.trim().is_empty() || text.contains('\0') {
        true => Err(de::Error::custom("expected text that is not empty")),
        false => Ok(Some(text)),
    }
}

fn seconds<'de, D: Deserializer<'de>>(from: D) -> std::result::Result<Duration, D::Error> {
    match u64::deserialize(from) {
        Ok(seconds @ 1..=86_400) => Ok(Duration::from_secs(seconds)),
        _ => Err(de::Error::custom(
            "expected a number of seconds from 1 to 86400",
        )),
    }
}

/// One address in the list `gpus`.
struct Listed(Address);

impl<'de> Deserialize<'de> for Listed {
    fn deserialize<D: Deserializer<'de>>(from: D) -> std::result::Result<Self, D::Error> {
        let text = String::deserialize(from)?.to_ascii_lowercase();
        // The hook script searches this file when gspctl is broken, so the spelling must be plain.
        let is_plain = |address: &Address| {
            let [_, bus, slot, function] = address.parts();
            text.ends_with(&format!("{bus:02x}:{slot:02x}.{function}"))
        };
        let expected = || de::Error::custom("expected a PCI address such as \"0000:01:00.0\"");
        Address::parse(&text)
            .filter(is_plain)
            .map(Self)
            .ok_or_else(expected)
    }
}

impl<'de> Deserialize<'de> for Scope {
    fn deserialize<D: Deserializer<'de>>(from: D) -> std::result::Result<Self, D::Error> {
        struct Visitor;

        impl<'de> de::Visitor<'de> for Visitor {
            type Value = Scope;

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("\"all\", or a list of PCI addresses such as [\"0000:01:00.0\"]")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> std::result::Result<Scope, E> {
                match text {
                    "all" => Ok(Scope::All),
                    _ => Err(E::invalid_value(de::Unexpected::Str(text), &self)),
                }
            }

            fn visit_seq<A: de::SeqAccess<'de>>(
                self,
                mut list: A,
            ) -> std::result::Result<Scope, A::Error> {
                let mut addresses = Vec::new();
                while let Some(Listed(address)) = list.next_element()? {
                    addresses.push(address);
                }
                Ok(Scope::Listed(addresses))
            }
        }

        from.deserialize_any(Visitor)
    }
}

/// The four settings that a copy of the hook script can carry, for the VMs that use that copy.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct HookSettings {
    pub unknown: Option<OnUnknown>,
    pub strict: bool,
    pub vm: bool,
    pub wipe: bool,
}

impl Settings {
    /// Reads the settings file. Without that file, the defaults apply.
    ///
    /// # Errors
    ///
    /// An unknown key or value is an error that names the line.
    pub fn load(system: &System) -> Result<Self> {
        let path = system.path(PATH);
        if (path.symlink_metadata()).is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            return Ok(Self::default());
        }
        let bytes = input::read_regular(&path, SIZE_LIMIT)?;
        let text = input::text(&bytes).map_err(|why| input::invalid(&path, why))?;
        Self::parse(&text).map_err(|why| {
            input::invalid(&path, why).hint("fix that line; `gspctl doctor` checks the file")
        })
    }

    /// Parses the text of a settings file.
    pub fn parse(text: &str) -> std::result::Result<Self, String> {
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let settings: Self = toml::from_str(&text).map_err(|error| {
            let before = text.bytes().take(error.span().map_or(0, |span| span.start));
            let index = before.filter(|&byte| byte == b'\n').count();
            let line = text.lines().nth(index).unwrap_or_default().trim();
            let line: String = line.chars().take(80).collect();
            let mut why: String = error.message().chars().take(400).collect();
            if why.contains("must be quoted") || why.contains("boolean") {
                why = "write true or false for a switch, and put text in double quotes".into();
            }
            format!("line {} ({line}): {why}", index + 1)
        })?;
        Ok(Self {
            from_file: true,
            wipe: settings.wipe || settings.overwrite,
            ..settings
        })
    }

    /// Returns the settings for a command that only reports on GPUs. Such a command still runs if
    /// the file is invalid.
    pub fn load_for_reporting(system: &System) -> Self {
        Self::load(system).unwrap_or_else(|failure| Self {
            from_file: true,
            error: Some(failure.message),
            ..Self::default()
        })
    }

    /// Adds the settings of a hook copy. A copy can turn a switch on, but not off.
    pub fn with_hook(self, hook: HookSettings) -> Self {
        Self {
            gpus: match self.from_file || hook.vm {
                true => self.gpus,
                false => Scope::Module,
            },
            unknown: hook.unknown.unwrap_or(self.unknown),
            strict: self.strict || hook.strict,
            wipe: self.wipe || hook.wipe,
            prefers_vm: hook.vm,
            ..self
        }
    }
}
