import type { Settings } from '../../../../conf/settings/resolve.js';
import {
  Action,
  keyText,
  type ReservationRequest,
  type Reservations,
} from '../../../../core/protocols/initiator/fencing.js';
import { ignore } from '../../../../core/runtime/async.js';
import type { Logger } from '../../../../core/runtime/environment.js';
import { codeOf, messageOf, Outage } from '../../../../core/runtime/errors.js';
import type { Path } from '../paths/path.js';
import { UNCHECKED } from '../paths/path-gate.js';
import { parseReservationKey, type ReservationKey } from './name-files.js';

/** An array that cannot save its keys may say so with any error, and a transient one must not turn persistence off. */
const TRIES_TO_PERSIST = 3;

interface Registrant {
  readonly label: string;
  readonly paths: readonly Path[];
  readonly settings: Settings;
}

/**
 * Keeps the key of a map registered on all its paths. Call under the map's turn.
 *
 * - A path is registered before it carries a request, and only while the disk still lists the key.
 * - Once the key has been preempted, only a command or a takeover registers it again.
 */
export class Registration {
  /** As `multipathd getprstatus` tells it. */
  status: 'unknown' | 'set' | 'unset' = 'unknown';
  /** Whether this host has reserved the disk, as `multipathd getprhold` tells it. The disk is asked before any decision. */
  hold: 'unknown' | 'set' | 'unset' = 'unknown';
  /** Set while a volume relies on this key, whatever the configuration says by then. */
  pinned: ReservationKey | undefined;
  /** The pinned key is gone, so no path writes. */
  isFenced = false;

  constructor(
    private readonly map: Registrant,
    private readonly keyInFile: () => ReservationKey | undefined,
    private readonly log: Logger,
  ) {}

  get isKeyInFile(): boolean {
    return this.map.settings.text('reservation_key') === 'file';
  }

  get key(): ReservationKey | undefined {
    if (this.pinned) return this.pinned;
    return this.isKeyInFile ? this.keyInFile() : parseReservationKey(this.map.settings.text('reservation_key') ?? '');
  }

  /** The sessions that are known to lead to the disk, the quickest first. */
  sessions(): Reservations[] {
    const paths = this.map.paths.filter(({ gate }) => gate.isTrusted);
    return paths
      .sort((one, other) => one.link.stalledMs - other.link.stalledMs)
      .flatMap(({ link }) => link.reservations ?? []);
  }

  firstSession(): Reservations {
    const [session] = this.sessions();
    if (!session) throw new Outage(`no path of ${this.map.label} is up`);
    return session;
  }

  setFenced(isFenced: boolean): void {
    this.isFenced = isFenced;
    for (const { link } of this.map.paths) link.isFenced = isFenced;
    if (isFenced) this.status = this.hold = 'unset';
  }

  /** For a connection that is about to be trusted. */
  async admit({ link }: Path): Promise<void> {
    const { key } = this;
    const session = link.reservations;
    if (key && session && this.status !== 'unset') {
      const isRegistered = await this.join(session, key).catch((error: Error) =>
        codeOf(error) === 'EINVAL' && this.status === 'unknown' ? false : Promise.reject(error),
      );
      if (!isRegistered && this.status === 'set')
        this.log.warn(`${this.map.label}: the key ${keyText(key.key)} has been preempted, and is not registered again`);
      this.status = isRegistered ? 'set' : 'unset';
      if (!isRegistered && this.pinned) this.setFenced(true);
    }
    if (session) link.isFenced = this.isFenced;
  }

  /** Registers every path but `except`, where the key already is. One that fails is checked again before its next request. */
  async spread(except?: Reservations): Promise<void> {
    this.status = 'set';
    const others = this.map.paths.filter(({ gate, link }) => gate.isTrusted && link.reservations !== except);
    await Promise.all(
      others.map((path) =>
        this.admit(path).catch((error: unknown) => {
          this.log.warn(`${path.name}: cannot register: ${messageOf(error)}`);
          path.gate.trustedGeneration = UNCHECKED;
          path.untilCheck = Math.min(path.untilCheck, 1);
        }),
      ),
    );
  }

  /** A request that registers `otherKey`, with the flags of the configuration. */
  registering(otherKey: bigint, persists = false): ReservationRequest {
    return { action: Action.REGISTER_ANYWAY, otherKey, persists, onAllPorts: this.map.settings.isOn('all_tg_pt') };
  }

  /**
   * Sends a registration so that it outlasts a loss of the array's power, if the array can do that. The last one sent
   * decides that for all keys, even if it only takes one out.
   */
  async register(session: Reservations, request: ReservationRequest): Promise<void> {
    for (let tries = 0; tries < TRIES_TO_PERSIST && !request.persists; tries++) {
      try {
        return await session.send({ ...request, persists: true });
      } catch (error) {
        if (codeOf(error) === 'EPERM') throw error;
        if (codeOf(error) === 'EINVAL') break;
      }
    }
    await session.send(request);
  }

  /** Resolves with whether the key is still in force. */
  private async join(session: Reservations, { key, persists }: ReservationKey): Promise<boolean> {
    const isHolder = async (): Promise<boolean> => (await session.reservation()).held?.key === key;
    const wasHolder = await isHolder();
    // A holder needs no list of keys, which on tgt grows with each login.
    const before = this.pinned || wasHolder ? undefined : await session.keys();
    if (!wasHolder && !before?.keys.includes(key)) return false;
    await this.register(session, this.registering(key, persists));
    // It may have been preempted between the look and the registration, which would then have undone that.
    if (await isHolder()) return true;
    if (!this.pinned) {
      const { generation, keys } = await session.keys();
      const wasUndisturbed = before && (generation - before.generation) >>> 0 <= 1;
      if (wasUndisturbed || keys.filter((other) => other === key).length > 1) return true;
    }
    // The path stays out either way, and its next check comes here again.
    await this.register(session, this.registering(0n, persists)).catch(ignore);
    return false;
  }
}
