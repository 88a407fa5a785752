import type { Settings, Subject } from '../../../../conf/settings/resolve.js';
import type { PathSpec } from '../../../../conf/stack-ini.js';
import { KiB } from '../../../../core/block/block-device.js';
import type { RetryBudget } from '../../../../core/block/retry-budget.js';
import { Traffic } from '../../../../core/block/traffic.js';
import type { Endpoint, Identity } from '../../../../core/protocols/initiator/connection.js';
import type { Clock } from '../../../../core/runtime/environment.js';
import type { NotOurs } from '../../../../core/runtime/errors.js';
import { portalOf, type ReconnectingDevice } from '../../../../core/transports/index.js';
import { type Checker, checkerOf } from './array-kind.js';
import { type CheckState, type Condition, conditionAfter, type Fault, type Finding } from './condition.js';
import { FlapGuard } from './flap-guard.js';
import { PathGate } from './path-gate.js';
import { Probation } from './probation.js';

export type { CheckResult } from './condition.js';

export type TableState = 'active' | 'failed';

/** What a path knows of the map that it is in. */
export interface Membership {
  /** What all paths of the map are known by. */
  readonly diskName: string;
  stateOf(path: Path): TableState | undefined;
}

const TIMEOUT_WHEN_OFF = 30;
const PROTOCOLS: Partial<Record<Endpoint['protocol'], string>> = { iscsi: 'scsi:iscsi', nvme: 'nvme:tcp' };

type PathSubject = Required<Omit<Subject, 'wwid'>> & Subject;

/** One path of stack.ini, and what the monitor knows of it. */
export class Path {
  readonly gate: PathGate;
  readonly portal: string | undefined;
  readonly flaps = new FlapGuard();
  readonly probation = new Probation();
  settings!: Settings;
  /** Host, channel, target and LUN, for reports and weightedpath. */
  hcil = '0:0:0:0';
  /** Set once it is stated, reported or called out. */
  wwid: string | undefined;
  membership: Membership | undefined;
  priority = -1;
  portGroup: number | undefined;
  /** What the array calls the disk, with `vpd_vendor`. */
  volumeName = '';
  blacklisted = false;
  /** It is blacklisted, and stays while its map is in use and has no other path. */
  isSpared = false;
  /** Taken out by a command: `deleted` hides the path, and `parked` only keeps it from getting a map. */
  removal: 'deleted' | 'parked' | undefined;
  /** Failed by a command, and not checked until reinstated. */
  disabled = false;
  /** Set with `isHeldBack`, or by a command. */
  marginal = false;
  isHeldBack = false;
  failures = 0;
  /** Seconds. */
  interval = 1;
  untilCheck = 0;
  /** Set while its checks are put off. */
  retryBudget: RetryBudget | undefined;
  private current: Condition = { is: 'unchecked' };

  constructor(
    public spec: PathSpec,
    readonly number: string,
    readonly link: ReconnectingDevice,
    private readonly clock: Clock,
  ) {
    this.gate = new PathGate(link, new Traffic(clock));
    this.portal = portalOf(spec.uri);
    this.wwid = spec.wwid;
  }

  get name(): string {
    return this.spec.name;
  }

  get diskName(): string | undefined {
    return this.membership?.diskName;
  }

  /** As the live table has it; undefined if that lacks the path. */
  get tableState(): TableState | undefined {
    return this.membership?.stateOf(this);
  }

  get state(): CheckState {
    return this.current.is;
  }

  get fault(): Fault | undefined {
    return this.current.is === 'down' ? this.current.fault : undefined;
  }

  /** 0 unless it is down. */
  get downMs(): number {
    return this.current.is === 'down' ? this.clock.now() - this.current.since : 0;
  }

  get problem(): string | undefined {
    return this.fault?.problem;
  }

  get refusal(): NotOurs | undefined {
    return this.fault?.why === 'refused' ? this.fault.refusal : undefined;
  }

  get isSetAside(): boolean {
    return this.fault?.why === 'set aside';
  }

  get isRefused(): boolean {
    return this.refusal !== undefined;
  }

  get isUsable(): boolean {
    return this.state === 'up' || this.state === 'ghost';
  }

  get isMonitored(): boolean {
    return (!this.blacklisted || this.isSpared) && this.removal !== 'deleted';
  }

  get subject(): PathSubject {
    return this.subjectAs(this.link.identity);
  }

  subjectAs({ vendor, product, revision }: Omit<Identity, 'nodeName'>): PathSubject {
    const { spec } = this;
    const { protocol } = this.link.endpoint;
    return {
      name: spec.name,
      wwid: this.wwid,
      vendor: spec.vendor ?? (vendor || protocol.toUpperCase()),
      product: spec.product ?? (product || 'disk'),
      revision: spec.revision ?? revision,
      protocol: PROTOCOLS[protocol] ?? 'scsi:unspec',
    };
  }

  get serial(): string {
    return this.spec.serial ?? this.link.identity.serial;
  }

  get nodeName(): string {
    return this.spec.node_name ?? this.link.identity.nodeName;
  }

  get checker(): Checker {
    return checkerOf(this.link, this.settings);
  }

  /** Whether the map can send requests down it now. */
  get isServing(): boolean {
    return this.isUsable && this.link.isConnected && this.gate.isTrusted;
  }

  /** The one way in which its condition changes. */
  move(finding: Finding): void {
    this.current = conditionAfter(this.current, finding, this.clock.now());
  }

  applySettings(settings: Settings): void {
    this.settings = settings;
    this.gate.maxRequestBytes = KiB * (settings.number('max_sectors_kb') ?? Infinity);
    const fastFail = settings.number('fast_io_fail_tmo');
    this.link.timeoutMs =
      1000 * (this.spec.timeout ?? (fastFail === undefined ? TIMEOUT_WHEN_OFF : Math.max(1, fastFail)));
  }

  get checkTimeoutMs(): number {
    return 1000 * (this.settings.number('checker_timeout') ?? this.link.timeoutMs / 1000);
  }
}
