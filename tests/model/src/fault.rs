// SPDX-License-Identifier: GPL-2.0

//! The faults that the model can simulate, and the syntax that names them.

use std::{fmt, str::FromStr, time::Duration};

use crate::{rm::BoardFault, Error};

/// The moment at which a kind of fault takes effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    /// The fault strikes when the GPU next reaches the step that it concerns, such as a part of the
    /// boot, the unload or a reset.
    Step,
    /// The fault strikes at the next call. A call is a control, an allocation or a free that is not
    /// for the firmware's internal client.
    Call,
    /// The fault strikes at once if the GSP is running, and otherwise at the next call.
    Now,
    /// The fault is in force from when it is set until the faults are cleared.
    Held,
    /// The fault is in force at once, and lasts as long as its [`BoardFault`] says.
    Board,
}

macro_rules! kinds {
    ($($kind:ident $name:literal $moment:ident $help:literal;)+) => {
        /// A kind of fault.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum FaultKind {
            $(#[doc = $help] $kind,)+
            Board(BoardFault),
        }

        impl FaultKind {
            const OWN: &[Self] = &[$(Self::$kind,)+];

            pub fn name(self) -> &'static str {
                match self { $(Self::$kind => $name,)+ Self::Board(kind) => kind.name() }
            }

            /// Returns a one-line description. N stands for the argument, whose default follows in
            /// brackets.
            pub fn description(self) -> &'static str {
                match self { $(Self::$kind => $help,)+ Self::Board(kind) => kind.description() }
            }

            pub fn moment(self) -> Moment {
                match self { $(Self::$kind => Moment::$moment,)+ Self::Board(_) => Moment::Board }
            }
        }
    };
}

kinds! {
    Hang "hang" Now "the GSP stops answering until it is reset";
    Halt "halt" Now "the GSP's core halts, with N (0xdead) in mailbox 0";
    Crash "crash" Now "the GSP reports a crash of containment N (15) and stops if N is 1, 4 or 15; its core stays active";
    CrashContained "crash-contained" Now "the GSP reports the crash of one task, and goes on";
    CrashSilent "crash-silent" Now "the GSP crashes with its core active, and leaves no report";
    CrashCorrupt "crash-corrupt" Now "the same, with flaw N (0) in a report: mark, size, pointer, scratch group, host address, EMEM address";
    EccCrash "ecc-crash" Now "N (1) uncorrectable DRAM errors crash the GSP; Turing, GA100 and Hopper show their count until a reset";
    CrashQueue "crash-queue" Held "crash reports go to aperture N: 0 the host's queue, 1 VRAM, 2 DMEM, 3 EMEM";
    CrashScratch "crash-scratch" Held "the crash wayfinder is in scratch group N (4), of which 1 is the mailboxes";
    CoreAway "core-away" Now "the RISC-V core of a healthy GSP is inactive for N (3000) ms, and commands wait";
    GspFatal "gsp-fatal" Now "Blackwell's GSP has a fatal hardware error from sources N (0x40), of which 1 is poison";
    GspEcc "gsp-ecc" Now "GB10x's GSP has an uncorrectable error with ECC status N (0x2000, EMEM)";
    SecFault "sec-fault" Now "from Hopper on, a security fault with the causes N (the GSP's lockstep); clearing the faults ends it, and no reset does";
    ResetIgnored "reset-ignored" Held "a reset leaves the GSP, WPR2 and the scratch registers as they are";
    FlrIgnored "flr-ignored" Held "a function level reset does nothing, but a bus reset works";
    ResetDead "reset-dead" Step "the function never returns from its reset; clearing the faults brings it back, cold";
    BarFirewall "bar-firewall" Held "after a reset or power-on, BAR0 reads all ones for N (1500) ms";
    SlowBoot "slow-boot" Held "after a reset or power-on, the boot firmware takes N (6000) ms once BAR0 answers";
    LateHalt "late-halt" Held "GFW halts N (500) ms after it has said that it is done";
    Wpr2Up "wpr2-up" Step "an earlier kernel's GSP is still running";
    NotReady "not-ready" Held "the boot firmware (GFW or FSP) never finishes";
    FwsecError "fwsec-error" Step "FWSEC-FRTS reports error N (0xbe)";
    FwsecHang "fwsec-hang" Step "FWSEC-FRTS never halts";
    FwsecNoWpr2 "fwsec-no-wpr2" Step "FWSEC-FRTS reports success, but WPR2 stays down";
    BooterError "booter-error" Step "Booter halts with N (0x31) in mailbox 0";
    BooterHang "booter-hang" Step "Booter never halts";
    RiscvInactive "riscv-inactive" Step "Booter reports success, but the GSP does not start";
    FspError "fsp-error" Step "the FSP refuses the chain of trust with error N (0xa1)";
    FspSilent "fsp-silent" Step "the FSP does not answer";
    FspGarbage "fsp-garbage" Step "the FSP answers with a packet of the wrong type";
    FspBusy "fsp-busy" Held "after a reset or power-on, the FSP's command queue is not empty for N (50) ms";
    FspNoBoost "fsp-no-boost" Held "Blackwell's FSP cannot boost the clocks";
    FspBootError "fsp-boot-error" Held "the FSP's own boot has failed, with codes from N (0x56) up in its scratch registers";
    FspOld "fsp-old" Held "Hopper's FSP is too old for the timer's offset to be written";
    FuseError "fuse-error" Held "the FSP's check of the fuses has failed with N (1)";
    FmcError "fmc-error" Step "the FMC fails with N (0xb) in mailbox 0";
    LockdownStuck "lockdown-stuck" Step "the FMC never lifts the lockdown";
    SequencerOpcode "sequencer-opcode" Step "the sequencer program has the unknown opcode N (9)";
    SequencerAddress "sequencer-address" Step "it writes to N (0x1000000), outside BAR0";
    SequencerIndex "sequencer-index" Step "it stores to save slot N (8)";
    SequencerShort "sequencer-short" Step "it ends in the middle of a command";
    SequencerLength "sequencer-length" Step "it claims more words than its message holds";
    SequencerPoll "sequencer-poll" Step "it polls for N (100000) us for what never comes";
    SequencerDelay "sequencer-delay" Step "it asks for a delay of N (0xffffffff) us";
    ResumeError "resume-error" Step "SEC2 fails to restart the GSP, with N (0x31) in mailbox 0";
    HaltInBoot "halt-in-boot" Step "the GSP's core halts before INIT_DONE, with N (0xdead) in mailbox 0";
    CrashInBoot "crash-in-boot" Step "the GSP reports a crash of containment N (15) before INIT_DONE";
    CoreAwayInBoot "core-away-in-boot" Step "the RISC-V core is inactive for N (30) ms before INIT_DONE";
    BadPage "bad-page" Held "a load of the firmware over the page N (40) MiB below the end of VRAM fails with an ECC error";
    ScrubberError "scrubber-error" Step "Ada's scrubber halts with its work undone";
    NocatInBoot "nocat-in-boot" Step "N (1) NOCAT records come before INIT_DONE, or before the fault that takes its place";
    HangInBoot "hang-in-boot" Step "INIT_DONE never comes";
    InitError "init-error" Step "INIT_DONE carries status N (0x62)";
    UnloadUnanswered "unload-unanswered" Step "the GSP hangs at the unload command";
    UnloadStuck "unload-stuck" Step "the GSP answers the unload command, but does not stop";
    UnloadMailbox "unload-mailbox" Held "the unloaded GSP's mailbox 0 has the bits N (1) besides bit 31";
    Wpr2Moved "wpr2-moved" Held "Blackwell shows WPR2 only at 0x88a828, where NVIDIA's later drivers look";
    SbError "sb-error" Step "FWSEC-SB reports error N (0xbe)";
    BooterUnloadError "booter-unload-error" Step "Booter fails to take WPR2 down, with N (0x31) in mailbox 0";
    OffBus "off-bus" Now "all reads give all ones; clearing the faults brings the GPU back, cold";
    OffBusInBoot "off-bus-in-boot" Step "the same, once the boot has passed N (1) of its milestones";
    LinkFrozen "link-frozen" Now "BAR0 reads all ones until the bus is reset; an access after N (0) ms is a complaint";
    PowerLoss "power-loss" Step "the GPU loses its state in D3hot, or at once if N is 1";
    LateReply "late-reply" Call "the reply comes after N (15000) ms";
    RpcError "rpc-error" Call "the reply has the RPC result N (0xff100001)";
    ShortReply "short-reply" Call "the reply's payload is cut to N (8) bytes";
    LongReply "long-reply" Call "the reply has N (64) bytes too many";
    WrongReply "wrong-reply" Call "word N (2) of the reply, a handle or the control, is another";
    WrongFunction "wrong-function" Call "the reply is that of function N (1)";
    DoubleReply "double-reply" Call "the reply comes twice";
    MissingRecord "missing-record" Call "a long reply lacks its last record";
    BadChecksum "bad-checksum" Call "the reply's checksum is wrong";
    BadLength "bad-length" Call "the reply's length field is N (0x20000)";
    BadSlots "bad-slots" Call "the reply's slot count is N (0)";
    BadSequence "bad-sequence" Call "the reply's seqNum is N (5) ahead";
    BadSignature "bad-signature" Call "the reply's RPC signature is wrong";
    BadWritePointer "bad-write-pointer" Now "the status queue's write pointer is N (63)";
    BadReadPointer "bad-read-pointer" Now "the command queue's read pointer is N (63)";
    RingFull "ring-full" Now "the command queue looks full for N ms (until a reset)";
    SequenceZero "sequence-zero" Held "replies carry rpc.sequence 0";
    UnknownEvent "unknown-event" Now "an event with the number N (0x1fff)";
    EventBurst "event-burst" Now "N (500) events in a row";
    EventsBetween "events-between" Held "an event before each record of each reply";
    EventStream "event-stream" Now "events without end; if N is 1, no reply gets through";
    Xid "xid" Now "N (1) reports of Xid 79";
    XidOf "xid-of" Now "one report of Xid N (64)";
    XidFlood "xid-flood" Now "N (300) reports of Xid 95, then one of Xid 64";
    NeedsReset "needs-reset" Now "the firmware sets its mark for a reset to N (1), and asks for a look at it";
    NeedsDrain "needs-drain" Now "the same for its mark to drain and reset";
    DrainPeers "drain-peers" Now "the firmware says whether, N (1), peer traffic must be drained";
    NeedsReboot "needs-reboot" Now "the firmware says whether, N (1), the machine must be rebooted";
    RecoveryEvent "recovery-event" Now "a recovery action event of type N (3), which is unknown";
    NvlinkFatalEvent "nvlink-fatal-event" Now "the firmware tells of a fatal NVLink error with the flags N (0): 1 recoverable, 2 lazy";
    NvlinkDegraded "nvlink-degraded" Now "the firmware says that NVLink N (0) has degraded the GPU";
    NvlinkNotDegraded "nvlink-not-degraded" Now "the same event, saying that it has not";
    NvlinkFaultUp "nvlink-fault-up" Now "the firmware tells of a fault on NVLink N (0)";
    NvlinkXidFatal "nvlink-xid-fatal" Now "the firmware reports NVLink 5 Xid N (149), from 144 to 150, with the severity Fatal";
    NvlinkXidNonfatal "nvlink-xid-nonfatal" Now "the firmware reports NVLink 5 Xid N (145), from 144 to 150, with the severity Nonfatal";
    RcTriggered "rc-triggered" Now "a channel error of type N (141), of which 141 awaits an acknowledgement";
    Nocat "nocat" Now "N (1) NOCAT records of an engine's failure";
    HostileNocat "hostile-nocat" Now "a NOCAT record with hostile texts, an unknown type and too long a buffer";
    IdleEvents "idle-events" Now "one each of the events that an idle GPU may send, and that need no answer";
    HostileXid "hostile-xid" Now "an Xid whose text has escapes, bad UTF-8 and no terminator";
    ShortEvent "short-event" Now "event N (0x1006) without its payload";
    Lockdown "lockdown" Now "the GSP's registers are locked down for N (100) ms";
    LostInterrupts "lost-interrupts" Held "no interrupt reaches the host";
    NoMsi "no-msi" Held "the GPU has neither MSI nor MSI-X (set it at start)";
    InterruptStorm "interrupt-storm" Now "interrupts without a message, for N (2000) ms";
    RomShort "rom-short" Held "the ROM ends after its EFI image, or after N bytes";
    RomNoFwsec "rom-no-fwsec" Held "the ROM lists no production FWSEC";
    RomNoSignature "rom-no-signature" Held "the fuses ask for an FWSEC signature that the ROM lacks";
    FlashGuarded "flash-guarded" Held "an Ada board grants its flash N (20) ms after it is asked to";
    Vgpu "vgpu" Held "BOOT_1 shows virtual GPU mode N (2): 1 paravirtual, 2 a virtual function";
    Confidential "confidential" Held "from Hopper on, confidential computing is in mode N (1): 1 on, 3 for developers";
    BarUnassigned "bar-unassigned" Held "BAR N (1) is too large for the host to place, where 1 and 3 stand for an H100's 2 and 4 (set it at start)";
    FullBar1 "full-bar1" Held "BAR1 covers all of VRAM, as on most server boards (set it at start)";
    DeviceId "device-id" Held "the PCI device id is N (0x2342), a Grace Hopper's (set it at start)";
    ChipIdUnreadable "chip-id-unreadable" Held "the chip id reads 0xbadf0000 plus N (0x5040)";
    VramUnreadable "vram-unreadable" Held "the VRAM size reads 0xbadf0000 plus N (0x5040)";
    ChipIdTimeout "chip-id-timeout" Held "the chip id reads 0xbad00000 plus N (0x100), as after a timeout inside the GPU";
    VramTimeout "vram-timeout" Held "the VRAM size reads the same";
    EccCountTimeout "ecc-count-timeout" Held "so does each ECC counter but the one that other faults raise";
    PromptFalcons "prompt-falcons" Held "scrubbing and core switches are over at the first look, for drivers that time out on a loaded host";
    NoRiscv "no-riscv" Held "the GSP reports no RISC-V core";
    TimerLocked "timer-locked" Held "the host may not write the time";
    UnknownChip "unknown-chip" Held "the chip id is N (0x1f0)";
    PreTuring "pre-turing" Held "the chip id is N (0x134), a Pascal";
    Vram "vram" Held "the VRAM size reads N (0) MiB";
    VramLock "vram-lock" Held "GA100's VBIOS has locked the top N (16) MiB of VRAM";
    VramLockHidden "vram-lock-hidden" Held "the host may not read GA100's VRAM lock";
    ClearNone "clear-none" Held "after a reset or power-on nothing clears VRAM, and the board's flag stays 0";
    ClearPart "clear-part" Held "the clear leaves N (64) MiB from 1 GiB up as they were, and says that it is done";
    ClearLate "clear-late" Held "the board's clear and its flag finish N (2000) ms after the boot firmware";
    ScrubLate "scrub-late" Held "on Turing, GA10x and Ada the firmware's scrub finishes N (2000) ms after INIT_DONE";
    ClearLies "clear-lies" Held "the flag and the scrubber's status say done, but nothing is cleared";
    ClearPattern "clear-pattern" Held "the clear writes the word N (0xdeadbeef)";
    ClearFlagHidden "clear-flag-hidden" Held "the flag of the board's clear reads 0xbadf5040";
    ScrubStatusUnsupported "scrub-status-unsupported" Held "the scrubber's status is refused with 0x56";
    WindowReadOnly "window-read-only" Held "writes through the window into VRAM are dropped";
    WindowBlind "window-blind" Held "after the next reset the window reads zero and drops writes, and nothing is cleared";
    L2EvictError "l2-evict-error" Held "the control that writes L2 back fails with 0x65, and writes nothing";
    ClearSkipsPlain "clear-skips-plain" Held "the clear reports success, but skips the free region that offers neither compression nor ISO";
    ScrubStatusStub "scrub-status-stub" Held "the scrubber's status control succeeds, but fills in nothing, so the status stays 0";
    TenantData "tenant-data" Step "a tenant's data fills all of VRAM at once; the report counts how much of it remains";
    FillUnsupported "fill-unsupported" Held "the firmware's fill control fails with 0x56 (not supported)";
    FillLies "fill-lies" Held "the firmware's fill control reports success, but writes nothing";
    FillRetry "fill-retry" Step "the next N (3) calls of the fill control fail with 0x66, which asks for a retry";
    FillSlow "fill-slow" Held "the firmware's fill control takes N (10) ms for each MiB";
    Bar1Blind "bar1-blind" Held "BAR1 enters physical mode and reads back what was written, but does not reach VRAM";
    Bar1Stuck "bar1-stuck" Held "BAR1 never changes its mode; from Hopper on, the busy bits stay set";
    Bar1Slow "bar1-slow" Held "QEMU may not map BAR1, so each access is a slow message (set it at start)";
    RegionsMove "regions-move" Held "each boot reserves N (8) MiB more of the VRAM that was usable";
}

impl FaultKind {
    /// Every kind of fault. The board's faults come last.
    pub const ALL: &[Self] = &{
        let mut all = [Self::Hang; Self::OWN.len() + BoardFault::ALL.len()];
        let mut index = 0;
        while index < all.len() {
            all[index] = match index.checked_sub(Self::OWN.len()) {
                None => Self::OWN[index],
                Some(index) => Self::Board(BoardFault::ALL[index]),
            };
            index += 1;
        }
        all
    };
}

/// A fault with its options, written `NAME[=N][@COMMAND][:always]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault {
    pub kind: FaultKind,
    pub argument: Option<u32>,
    /// The command that triggers the fault: an RPC function or, above 0xffff, a control.
    pub command: Option<u32>,
    /// Whether the fault strikes at every opportunity, even after a reset, instead of once.
    pub always: bool,
}

impl From<FaultKind> for Fault {
    fn from(kind: FaultKind) -> Self {
        Self {
            kind,
            argument: None,
            command: None,
            always: false,
        }
    }
}

impl Fault {
    /// Returns the fault's argument, or `default` if none was given.
    pub(crate) fn or(self, default: u32) -> u32 {
        self.argument.unwrap_or(default)
    }

    pub(crate) fn millis(self, default: u32) -> Duration {
        Duration::from_millis(self.or(default).into())
    }
}

fn split_number(text: &str, mark: char) -> Result<(&str, Option<u32>), Error> {
    let Some((rest, number)) = text.split_once(mark) else {
        return Ok((text, None));
    };
    let parsed = match number.strip_prefix("0x") {
        Some(digits) => u32::from_str_radix(digits, 16),
        None => number.parse(),
    };
    let value = parsed
        .map_err(|_| Error::new(format!("fault {text:?}: {number:?} is no 32-bit number")))?;
    Ok((rest, Some(value)))
}

impl FromStr for Fault {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let once = text.strip_suffix(":always");
        let (rest, command) = split_number(once.unwrap_or(text), '@')?;
        let (name, argument) = split_number(rest, '=')?;
        let Some(&kind) = FaultKind::ALL.iter().find(|kind| kind.name() == name) else {
            let names: Vec<_> = FaultKind::ALL.iter().map(|kind| kind.name()).collect();
            return Err(Error::new(format!(
                "unknown fault {name:?}; the faults are {}",
                names.join(", ")
            )));
        };
        let can_wait = match kind {
            FaultKind::Board(kind) => kind.names_a_control(),
            _ => matches!(kind.moment(), Moment::Call | Moment::Now),
        };
        if command.is_some() && !can_wait {
            return Err(Error::new(format!(
                "the fault {name} cannot wait for a command"
            )));
        }
        Ok(Self {
            kind,
            argument,
            command,
            always: once.is_some(),
        })
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.kind.name())?;
        if let Some(argument) = self.argument {
            write!(f, "={argument}")?;
        }
        if let Some(command) = self.command {
            write!(f, "@{command:#x}")?;
        }
        f.write_str(if self.always { ":always" } else { "" })
    }
}
