import type { Settings, Subject } from '../../../conf/settings/resolve.js';
import type { PathSpec } from '../../../conf/stack-ini.js';
import type { Patience } from '../../../core/block/patience.js';
import { Traffic } from '../../../core/block/traffic.js';
import type { Clock } from '../../../core/runtime/environment.js';
import type { ReconnectingDevice } from '../../../core/transports/index.js';
import { FlapGuard } from './flap-guard.js';
import { PathGate } from './path-gate.js';

export type CheckState = 'unchecked' | 'up' | 'ghost' | 'down' | 'delayed';

/** A check that is `pending` was put off, and leaves the path as it is. */
export type CheckResult = CheckState | 'pending';

const TIMEOUT_WHEN_OFF = 30;

/** One path of stack.ini, and what the monitor knows of it. */
export class Path {
  readonly gate: PathGate;
  readonly flaps = new FlapGuard();
  settings!: Settings;
  /** Host, channel, target and LUN, for reports and weightedpath. */
  hcil = '0:0:0:0';
  /** Set once it is stated, reported or called out. */
  wwid: string | undefined;
  state: CheckState = 'unchecked';
  priority = -1;
  portGroup: number | undefined;
  /** Why it is down or in no map. */
  problem: string | undefined;
  /** Down because it leads to another disk. */
  isRefused = false;
  /** Down because it is read-only, while another path can write. */
  isSetAside = false;
  blacklisted = false;
  /** It is blacklisted, and stays while its map is in use and has no other path. */
  isSpared = false;
  /** Taken out by a command: `deleted` hides the path, and `parked` only keeps it from getting a map. */
  removal: 'deleted' | 'parked' | undefined;
  /** Failed by a command, and not checked until reinstated. */
  disabled = false;
  marginal = false;
  /** As the live table has it; undefined if that lacks the path. */
  tableState: 'active' | 'failed' | undefined;
  failures = 0;
  /** Seconds. */
  interval = 1;
  untilCheck = 0;
  downFor = 0;
  /** Set while its checks are put off. */
  patience: Patience | undefined;

  constructor(
    public spec: PathSpec,
    readonly number: string,
    readonly link: ReconnectingDevice,
    clock: Clock,
  ) {
    this.gate = new PathGate(link, new Traffic(clock));
    this.wwid = spec.wwid;
  }

  get name(): string {
    return this.spec.name;
  }

  get isUsable(): boolean {
    return this.state === 'up' || this.state === 'ghost';
  }

  get isMonitored(): boolean {
    return (!this.blacklisted || this.isSpared) && this.removal !== 'deleted';
  }

  get subject(): Required<Omit<Subject, 'wwid'>> & Subject {
    const { spec, link } = this;
    const { protocol } = link.endpoint;
    return {
      name: spec.name,
      wwid: this.wwid,
      vendor: spec.vendor ?? (link.identity.vendor || protocol.toUpperCase()),
      product: spec.product ?? (link.identity.product || 'disk'),
      revision: spec.revision ?? link.identity.revision,
      protocol: protocol === 'iscsi' ? 'scsi:iscsi' : 'scsi:unspec',
    };
  }

  get serial(): string {
    return this.spec.serial ?? this.link.identity.serial;
  }

  get nodeName(): string {
    return this.spec.node_name ?? this.link.identity.nodeName;
  }

  /** The checker that is really used. Vendor checkers fall back to tur. */
  get checker(): 'tur' | 'directio' | 'readsector0' | 'none' {
    const name =
      this.link.portAccess && this.settings.isOn('detect_checker') ? 'tur' : this.settings.text('path_checker');
    return name === 'directio' || name === 'readsector0' || name === 'none' ? name : 'tur';
  }

  /** Whether the map can send requests down it now. */
  get isServing(): boolean {
    return this.isUsable && this.link.isConnected && this.gate.isTrusted;
  }

  applySettings(settings: Settings): void {
    this.settings = settings;
    const fastFail = settings.number('fast_io_fail_tmo');
    this.link.timeoutMs =
      1000 * (this.spec.timeout ?? (fastFail === undefined ? TIMEOUT_WHEN_OFF : Math.max(1, fastFail)));
  }

  get checkTimeoutMs(): number {
    return 1000 * (this.settings.number('checker_timeout') ?? this.link.timeoutMs / 1000);
  }
}
