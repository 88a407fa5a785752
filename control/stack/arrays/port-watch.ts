import type { ConnectOptions, Identity } from '../../../core/protocols/initiator/connection.js';
import type { PortSession } from '../../../core/protocols/initiator/discovery.js';
import { coalesced } from '../../../core/runtime/async.js';
import { closedAnyway } from '../../../core/runtime/dropped.js';
import type { Timer } from '../../../core/runtime/environment.js';
import { messageOf } from '../../../core/runtime/errors.js';
import type { Route } from '../../../core/transports/index.js';

/** Many arrays tell nobody of a change, or only the sessions that have a disk open. */
const POLL_MS = 2000;
/** For a port that has never answered. Arrays also name those on networks that this host is not on. */
const LONGEST_POLL_MS = 30_000;
/** An array that maps many disks sends a notice for each. */
const NOTICE_MS = 100;
const LUNS_AT_ONCE = 16;

export interface WatchOptions extends Pick<ConnectOptions, 'clock' | 'timeoutMs' | 'keepsFormerWwid'> {
  /** Called when what the port shows has changed, or it has stopped answering. */
  onChange(): void;
}

/** Keeps one session with a port, and knows which disks it shows. */
export class PortWatch {
  /** By LUN, with no identity for what is no disk or did not tell. Undefined while the port does not answer. */
  shown: ReadonlyMap<number, Identity | undefined> | undefined;
  /** Why it does not. */
  problem: string | undefined;
  /** Why each LUN that did not tell its identity did not. */
  readonly refusals = new Map<number, string>();
  private session: PortSession | undefined;
  private isDoubted = true;
  private pollMs = POLL_MS;
  private hasAnswered = false;
  private timer: Timer | undefined;
  private readonly closing = new AbortController();

  constructor(
    public route: Route,
    private readonly options: WatchOptions,
  ) {}

  /** Asks for the identity of every disk again. It never rejects. */
  examine(): Promise<void> {
    this.isDoubted = true;
    return this.look();
  }

  /** Something says that a disk may have changed. */
  doubt(): void {
    if (!this.isDoubted) this.lookAfter(NOTICE_MS);
    this.isDoubted = true;
  }

  /** For the same port, with other credentials or parameters. */
  reroute(route: Route): void {
    if (route.portal.uri !== this.route.portal.uri) this.hangUp();
    this.route = route;
  }

  close(): void {
    this.closing.abort();
    this.timer?.cancel();
    this.hangUp();
  }

  private readonly look = coalesced(async () => {
    if (this.closing.signal.aborted) return;
    const before = this.summary();
    this.timer?.cancel();
    try {
      this.shown = await this.ask();
      this.problem = undefined;
      this.hasAnswered = true;
    } catch (error) {
      this.hangUp();
      this.shown = undefined;
      this.problem = messageOf(error);
    }
    if (this.closing.signal.aborted) return this.hangUp();
    this.pollMs = this.hasAnswered ? POLL_MS : Math.min(LONGEST_POLL_MS, 2 * this.pollMs);
    this.lookAfter(this.isDoubted && this.shown ? NOTICE_MS : this.pollMs);
    if (this.summary() !== before) this.options.onChange();
  });

  private lookAfter(milliseconds: number): void {
    this.timer?.cancel();
    if (!this.closing.signal.aborted) this.timer = this.options.clock.after(milliseconds, () => void this.look());
  }

  private async open(): Promise<PortSession> {
    const { port, portal } = this.route;
    if (port.obstacle) throw port.obstacle;
    let session: PortSession | undefined = undefined;
    const end = (): void => {
      if (session && session === this.session) this.hangUp();
    };
    session = await portal.openPort(port, {
      ...this.options,
      signal: this.closing.signal,
      onLost: end,
      onNotice: (notice) => {
        if (notice === 'leave') end();
        if (notice === 'identity') this.doubt();
      },
    });
    this.isDoubted = true;
    return (this.session = session);
  }

  private async ask(): Promise<Map<number, Identity | undefined>> {
    const session = this.session ?? (await this.open());
    const known = this.isDoubted ? undefined : this.shown;
    this.isDoubted = false;
    const luns = (await session.list()).sort((one, other) => one - other);
    const shown = new Map(luns.map((lun) => [lun, known?.get(lun)]));
    for (const lun of this.refusals.keys()) if (!shown.has(lun)) this.refusals.delete(lun);
    const identify = async (lun: number): Promise<void> => {
      try {
        shown.set(lun, await session.identify(lun));
      } catch (error) {
        this.refusals.set(lun, messageOf(error));
      }
    };
    // A LUN that hangs ends the session, so those that have failed before go last, and one at a time.
    const doubtful = [...this.refusals.keys()];
    const fresh = luns.filter((lun) => !known?.has(lun) && !this.refusals.has(lun));
    for (let first = 0; first < fresh.length && session === this.session; first += LUNS_AT_ONCE)
      await Promise.all(fresh.slice(first, first + LUNS_AT_ONCE).map(identify));
    for (const lun of doubtful) {
      if (session !== this.session) break;
      // If it fails again, it goes to the end of the line.
      this.refusals.delete(lun);
      await identify(lun);
    }
    return shown;
  }

  private hangUp(): void {
    this.session?.close().catch(closedAnyway);
    this.session = undefined;
  }

  private summary(): string {
    return JSON.stringify(this.shown && [...this.shown].map(([lun, identity]) => [lun, identity?.wwid]));
  }
}
