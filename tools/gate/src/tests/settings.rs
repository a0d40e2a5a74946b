// SPDX-License-Identifier: GPL-2.0

//! The settings file, as people write it.

use super::world::{address, Ailment, World};
use crate::settings::{HookSettings, Scope, PATH};
use crate::{Gate, Settings, State};
use nvgsp_host::{failure::Kind, fake::Machine};

fn load(contents: impl AsRef<[u8]>) -> Result<Settings, String> {
    let machine = Machine::new();
    machine.file(PATH, contents);
    Settings::load(&machine.system).map_err(|failure| {
        assert_eq!(failure.kind, Kind::Usage);
        failure.message
    })
}

#[test]
fn the_way_in_which_an_editor_saves_the_file_is_harmless() {
    let text = "\u{feff}# note\r\nwipe = true\r\ngpus = [\r\n \"0A:00.0\",\r\n]";
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for settings in [load(text), load(utf16)].map(Result::unwrap) {
        assert!(settings.wipe && settings.gpus == Scope::Listed(vec![address(9)]));
    }
}

#[test]
fn an_unknown_key_or_value_names_its_line() {
    for line in [
        "WIPE=yes",
        "WIPE = true",
        "wipe = yes",
        "wipe=full",
        "wipe = \"true\"",
        "wipe = 1",
        "strict = false",
        "[gate]",
        "from_file = true",
        "method = \"kvm\"",
        "unknown = \"Warn\"",
        "gpus = \"0000:01:00.0\"",
        "gpus = [\"1:0.0\"]",
        "test = \"\"",
        "test_timeout = 0",
        "lock_timeout = \"5m\"",
    ] {
        let message = load(format!("# note\nstrict = true\n{line}\n")).unwrap_err();
        assert!(
            message.contains(&format!("config.toml: line 3 ({line}): ")),
            "{message}"
        );
    }
    assert!(load(vec![b'#'; 2 << 20])
        .unwrap_err()
        .contains("larger than 1 MiB"));
}

#[test]
fn no_gpu_is_ready_while_the_settings_are_invalid() {
    let world = World::new(1, true);
    assert_eq!(world.gate("").give_back(0), State::Ready);
    world.machine.file(PATH, "gpus = ['01:00']");
    let settings = Settings::load_for_reporting(&world.machine.system);
    let settings = settings.with_hook(HookSettings::default());
    assert_eq!(settings.gpus, Scope::All);
    let gate = Gate {
        settings,
        ..world.gate("")
    };
    assert_eq!((gate.state(0), gate.code("a", &[0])), (State::Unknown, 2));
}

#[test]
fn without_a_file_a_hook_guards_the_modules_gpus_and_any_that_is_unfit() {
    let world = World::new(3, true);
    let hook = |vm| Gate {
        settings: Settings::default().with_hook(HookSettings {
            vm,
            ..HookSettings::default()
        }),
        ..world.gate("")
    };
    world.afflict(1, Some(Ailment::WornOut));
    assert_eq!(hook(false).give_back(1), State::Quarantined);
    world.function(1).detach().unwrap();
    world.move_to(2, "vfio-pci");
    assert_eq!(hook(false).managed(), [0, 1].map(address));
    assert_eq!(hook(true).managed(), [0, 1, 2].map(address));
}
