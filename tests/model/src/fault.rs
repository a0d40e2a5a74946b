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
    Hang "hang" Now "the GSP stops answering until the GPU is reset";
    Halt "halt" Now "the GSP's core halts, with N (0xdead) in mailbox 0";
    Crash "crash" Now "the GSP reports a crash with containment level N (15), and stops if N is 1, 4 or 15; its core still reads as active";
    CrashContained "crash-contained" Now "the GSP reports the crash of one task, and keeps running";
    CrashSilent "crash-silent" Now "the GSP crashes without a report, and its core still reads as active";
    CrashCorrupt "crash-corrupt" Now "the GSP crashes with a corrupt report; N (0) picks the field: 0 signature, 1 size, 2 put pointer, 3 scratch group, 4 host address, 5 EMEM address";
    EccCrash "ecc-crash" Now "N (1) uncorrectable DRAM errors crash the GSP; Turing, GA100 and Hopper show the error count until a reset";
    CrashQueue "crash-queue" Held "crash reports go to aperture N: 0 system memory, 1 VRAM, 2 DMEM, 3 EMEM";
    CrashScratch "crash-scratch" Held "the registers that point to crash reports are in scratch group N (4); group 1 is the mailboxes";
    CoreAway "core-away" Now "the RISC-V core of a healthy GSP is inactive for N (3000) ms, and commands wait for it";
    GspFatal "gsp-fatal" Now "Blackwell's GSP has a fatal hardware error with the source mask N (0x40); the mask 1 means poison";
    GspEcc "gsp-ecc" Now "GB10x's GSP has an uncorrectable error with ECC status N (0x2000, EMEM)";
    SecFault "sec-fault" Now "from Hopper on, the GPU has a security fault with the causes N (the GSP's lockstep); no reset ends it, but clearing the faults does";
    ResetIgnored "reset-ignored" Held "neither kind of reset has any effect on the GSP, WPR2, VRAM or the scratch registers";
    FlrIgnored "flr-ignored" Held "a function level reset does nothing, but a bus reset works";
    ResetDead "reset-dead" Step "the GPU does not answer after its next reset; clearing the faults powers it on again";
    BarFirewall "bar-firewall" Held "after a reset or power-on, BAR0 reads all ones for N (1500) ms";
    SlowBoot "slow-boot" Held "after a reset or power-on, the boot firmware needs N (6000) ms from when BAR0 answers";
    LateHalt "late-halt" Held "the boot firmware (GFW) halts only N (500) ms after reporting that it is done";
    Wpr2Up "wpr2-up" Step "the GSP that an earlier kernel started is still running";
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
    FspBootError "fsp-boot-error" Held "the FSP fails its own boot, and its scratch registers hold codes from N (0x56) up";
    FspOld "fsp-old" Held "Hopper's FSP is too old to let the driver write the timer's offset";
    FuseError "fuse-error" Held "the FSP's check of the fuses has failed with N (1)";
    FmcError "fmc-error" Step "the FMC fails with N (0xb) in mailbox 0";
    LockdownStuck "lockdown-stuck" Step "the FMC never lifts the lockdown";
    SequencerOpcode "sequencer-opcode" Step "the sequencer program has the unknown opcode N (9)";
    SequencerAddress "sequencer-address" Step "the sequencer program writes to N (0x1000000), which is outside BAR0";
    SequencerIndex "sequencer-index" Step "the sequencer program stores a register in save slot N (8), which does not exist";
    SequencerShort "sequencer-short" Step "the sequencer program ends in the middle of a command";
    SequencerLength "sequencer-length" Step "the sequencer program claims more words than its message holds";
    SequencerPoll "sequencer-poll" Step "the sequencer program polls for N (100000) us for a value that never comes";
    SequencerDelay "sequencer-delay" Step "the sequencer program asks for a delay of N (0xffffffff) us";
    ResumeError "resume-error" Step "SEC2 fails to restart the GSP, with N (0x31) in mailbox 0";
    HaltInBoot "halt-in-boot" Step "the GSP's core halts before INIT_DONE, with N (0xdead) in mailbox 0";
    CrashInBoot "crash-in-boot" Step "the GSP reports a crash with containment level N (15) before INIT_DONE";
    CoreAwayInBoot "core-away-in-boot" Step "the RISC-V core is inactive for N (30) ms before INIT_DONE";
    BadPage "bad-page" Held "the page N (40) MiB below the end of VRAM is bad, so loading the firmware over it fails with an ECC error";
    ScrubberError "scrubber-error" Step "Ada's scrubber halts without having cleared VRAM";
    NocatInBoot "nocat-in-boot" Step "the firmware sends N (1) error journal (NOCAT) records before INIT_DONE, or before a boot fault strikes";
    HangInBoot "hang-in-boot" Step "INIT_DONE never comes";
    InitError "init-error" Step "INIT_DONE carries status N (0x62)";
    UnloadUnanswered "unload-unanswered" Step "the GSP hangs at the unload command";
    UnloadStuck "unload-stuck" Step "the GSP answers the unload command, but does not stop";
    UnloadMailbox "unload-mailbox" Held "after the unload, the GSP's mailbox 0 has the bits N (1) set as well as bit 31";
    Wpr2Moved "wpr2-moved" Held "Blackwell shows WPR2 only at 0x88a828, where NVIDIA's later drivers look";
    SbError "sb-error" Step "FWSEC-SB reports error N (0xbe)";
    BooterUnloadError "booter-unload-error" Step "Booter fails to take WPR2 down, with N (0x31) in mailbox 0";
    OffBus "off-bus" Now "the GPU falls off the bus, so every read returns all ones; clearing the faults powers it on again";
    OffBusInBoot "off-bus-in-boot" Step "the GPU falls off the bus once the boot has passed N (1) milestones";
    LinkFrozen "link-frozen" Now "BAR0 reads all ones until a bus reset; an access more than N (0) ms after the freeze is a complaint";
    PowerLoss "power-loss" Step "the GPU loses power when it next enters D3hot, or at once if N is 1";
    LateReply "late-reply" Call "the reply comes after N (15000) ms";
    RpcError "rpc-error" Call "the reply has the RPC result N (0xff100001)";
    ShortReply "short-reply" Call "the reply's payload is cut to N (8) bytes";
    LongReply "long-reply" Call "the reply has N (64) bytes too many";
    WrongReply "wrong-reply" Call "word N (2) of the reply, which is a handle or the control's id, differs from the command's";
    WrongFunction "wrong-function" Call "the reply carries the RPC function N (1) instead of the command's";
    DoubleReply "double-reply" Call "the reply comes twice";
    MissingRecord "missing-record" Call "a long reply lacks its last record";
    BadChecksum "bad-checksum" Call "the reply's checksum is wrong";
    BadLength "bad-length" Call "the reply's length field is N (0x20000)";
    BadSlots "bad-slots" Call "the reply's slot count is N (0)";
    BadSequence "bad-sequence" Call "the reply's sequence number (seqNum) is too high by N (5)";
    BadSignature "bad-signature" Call "the reply's RPC signature is wrong";
    BadWritePointer "bad-write-pointer" Now "the status queue's write pointer is N (63)";
    BadReadPointer "bad-read-pointer" Now "the command queue's read pointer is N (63)";
    RingFull "ring-full" Now "the command queue appears full for N ms or, without N, until a reset";
    SequenceZero "sequence-zero" Held "replies carry rpc.sequence 0";
    UnknownEvent "unknown-event" Now "the firmware sends an event with the unknown number N (0x1fff)";
    EventBurst "event-burst" Now "the firmware sends N (500) events in a row";
    EventsBetween "events-between" Held "the firmware sends events before each record of each reply";
    EventStream "event-stream" Now "the firmware sends events without end; if N is 1, no reply gets through";
    Xid "xid" Now "the firmware reports Xid 79 N (1) times";
    XidOf "xid-of" Now "the firmware reports Xid N (64) once";
    XidFlood "xid-flood" Now "the firmware reports Xid 95 N (300) times, and then Xid 64 once";
    NeedsReset "needs-reset" Now "the firmware sets its reset-required bit to N (1), and sends an event that tells the driver to read the bit";
    NeedsDrain "needs-drain" Now "the firmware sets its drain-and-reset bit to N (1), and sends an event that tells the driver to read the bit";
    DrainPeers "drain-peers" Now "the firmware reports that peer traffic must be drained or, if N (1) is 0, that it need not be";
    NeedsReboot "needs-reboot" Now "the firmware reports that the machine must be rebooted or, if N (1) is 0, that it need not be";
    RecoveryEvent "recovery-event" Now "the firmware sends a recovery action event of the unknown type N (3)";
    NvlinkFatalEvent "nvlink-fatal-event" Now "the firmware reports a fatal NVLink error with the flags N (0): 1 recoverable, 2 lazy";
    NvlinkDegraded "nvlink-degraded" Now "the firmware reports that NVLink N (0) has degraded the GPU";
    NvlinkNotDegraded "nvlink-not-degraded" Now "the firmware reports that NVLink N (0) has not degraded the GPU";
    NvlinkFaultUp "nvlink-fault-up" Now "the firmware reports a fault on NVLink N (0)";
    NvlinkXidFatal "nvlink-xid-fatal" Now "the firmware reports NVLink 5 Xid N (149), from 144 to 150, with the severity Fatal";
    NvlinkXidNonfatal "nvlink-xid-nonfatal" Now "the firmware reports NVLink 5 Xid N (145), from 144 to 150, with the severity Nonfatal";
    RcTriggered "rc-triggered" Now "the firmware reports a channel error of type N (141); the driver must acknowledge type 141";
    Nocat "nocat" Now "the firmware sends N (1) error journal (NOCAT) records about a failed engine";
    HostileNocat "hostile-nocat" Now "the firmware sends a NOCAT record with control characters in its texts, an unknown type and an oversized buffer";
    IdleEvents "idle-events" Now "the firmware sends one of each event that an idle GPU may send and that needs no answer";
    HostileXid "hostile-xid" Now "the firmware reports an Xid whose text has escape sequences, invalid UTF-8 and no terminator";
    ShortEvent "short-event" Now "the firmware sends event N (0x1006) without its payload";
    Lockdown "lockdown" Now "the GSP's registers are locked down for N (100) ms";
    LostInterrupts "lost-interrupts" Held "no interrupt reaches the driver";
    NoMsi "no-msi" Held "the GPU has neither MSI nor MSI-X (set it at start)";
    InterruptStorm "interrupt-storm" Now "the GSP raises interrupts for N (2000) ms without sending any message";
    RomShort "rom-short" Held "the ROM ends after its EFI image, or after N bytes";
    RomNoFwsec "rom-no-fwsec" Held "the ROM lists no production FWSEC";
    RomNoSignature "rom-no-signature" Held "the fuses require an FWSEC signature that the ROM lacks";
    FlashGuarded "flash-guarded" Held "an Ada board grants access to its flash only N (20) ms after the driver asks";
    Vgpu "vgpu" Held "BOOT_1 shows virtual GPU mode N (2): 1 paravirtual, 2 a virtual function";
    Confidential "confidential" Held "from Hopper on, confidential computing is in mode N (1): 1 on, 3 for developers";
    BarUnassigned "bar-unassigned" Held "BAR N (1) is too large to be given an address; 1 and 3 mean BARs 2 and 4 on an H100 (set it at start)";
    FullBar1 "full-bar1" Held "BAR1 covers all of VRAM, as on most server boards (set it at start)";
    DeviceId "device-id" Held "the PCI device id is N (0x2342, a Grace Hopper) (set it at start)";
    ChipIdUnreadable "chip-id-unreadable" Held "the chip id reads 0xbadf0000 plus N (0x5040)";
    VramUnreadable "vram-unreadable" Held "the VRAM size reads 0xbadf0000 plus N (0x5040)";
    ChipIdTimeout "chip-id-timeout" Held "the chip id reads 0xbad00000 plus N (0x100), as after a timeout inside the GPU";
    VramTimeout "vram-timeout" Held "the VRAM size reads 0xbad00000 plus N (0x100), as after a timeout inside the GPU";
    EccCountTimeout "ecc-count-timeout" Held "every ECC counter reads 0xbad00000 plus N (0x100), except the counter that other faults raise";
    PromptFalcons "prompt-falcons" Held "falcon scrubbing and core switches finish at once, for drivers that otherwise time out on a busy machine";
    NoRiscv "no-riscv" Held "the GSP reports no RISC-V core";
    TimerLocked "timer-locked" Held "the driver is not allowed to write the time";
    UnknownChip "unknown-chip" Held "the chip id is N (0x1f0)";
    PreTuring "pre-turing" Held "the chip id is N (0x134), a Pascal";
    Vram "vram" Held "the VRAM size reads N (0) MiB";
    VramLock "vram-lock" Held "GA100's VBIOS has locked the top N (16) MiB of VRAM";
    VramLockHidden "vram-lock-hidden" Held "the driver is not allowed to read GA100's VRAM lock";
    ClearNone "clear-none" Held "nothing clears VRAM after a reset or power-on, and the board's clear flag stays 0";
    ClearPart "clear-part" Held "the clear reports success, but skips N (64) MiB starting at 1 GiB";
    ClearLate "clear-late" Held "the board finishes its clear, and sets its clear flag, N (2000) ms after the boot firmware is done";
    ScrubLate "scrub-late" Held "on Turing, GA10x and Ada the firmware's scrub finishes N (2000) ms after INIT_DONE";
    ClearLies "clear-lies" Held "the clear flag and the scrubber's status report success, but nothing is cleared";
    ClearPattern "clear-pattern" Held "the clear writes the word N (0xdeadbeef) instead of zeros";
    ClearFlagHidden "clear-flag-hidden" Held "the board's clear flag is unreadable (0xbadf5040)";
    ScrubStatusUnsupported "scrub-status-unsupported" Held "the scrubber's status control fails with 0x56 (not supported)";
    WindowReadOnly "window-read-only" Held "writes to VRAM through BAR0's window are dropped";
    WindowBlind "window-blind" Held "after the next reset, BAR0's window reads zero and drops writes, and VRAM is not cleared";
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
        .map_err(|_| Error::new(format!("fault {text:?}: {number:?} is not a 32-bit number")))?;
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
                "the fault {name} cannot be tied to a command with @"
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
