import type { Peer } from '../../runtime/peer.js';
import type { RingStore } from './store.js';

/** The name under which a loss concerns every device. */
const EVERYTHING = '*';
/** Longer than a client that reconnects would wait. */
const RECONNECT_MS = 300_000;
const MAX_ADDRESSES = 256;
const MAX_LOSSES = 1024;
const MAX_TOLD = 1024;
const MAX_HEIRS = 1024;

/** Who may have written. */
interface Writers {
  /** No process that began later has. */
  latestStart: number;
  /** Of the clients whose process is not known. */
  addresses: string[];
}

interface Loss extends Writers {
  name: string;
  /** Other names under which it is told. */
  heirs?: string[];
  foundAt: number;
  /** It concerns only the connections of the first minutes. */
  isBrief?: true | undefined;
  told: string[];
}

interface Saved {
  writers: Writers;
  losses: Loss[];
  /** The devices with a loss that a client has yet to hear of. */
  unheard: string[];
}

/**
 * The losses that a client which reconnects must hear of. Each process that may have made such a write hears once, and
 * none that began later. Where only an address is known, so does each connection from there in the first minutes.
 */
export class CrashLosses {
  private readonly saved: Saved;

  /** Processes that began up to `startedAt` are older than this one. */
  constructor(
    private readonly store: RingStore,
    private readonly startedAt: number,
  ) {
    const text = store.found.notes.get('losses');
    const nothing = { writers: { latestStart: -1, addresses: [] }, losses: [], unheard: [] };
    this.saved = text ? (JSON.parse(text) as Saved) : nothing;
    this.earlier = structuredClone(this.saved.writers);
    for (const name of this.saved.unheard.splice(0)) this.addInherited(name);
    if (store.hasGaps) this.add(EVERYTHING, { latestStart: startedAt, addresses: [EVERYTHING] });
  }

  /** The writers of the processes before this one. */
  readonly earlier: Writers;

  /** No process that began later has written, as far as this one knows. */
  get latestStart(): number {
    return Math.max(this.startedAt, this.saved.writers.latestStart);
  }

  /** Call before a client's first write. */
  noteWriter(peer: Peer): void {
    const { writers } = this.saved;
    if (isAmong(peer, writers)) return;
    if ('startedAt' in peer) writers.latestStart = peer.startedAt;
    else writers.addresses.push(writers.addresses.length < MAX_ADDRESSES ? peer.id : EVERYTHING);
    this.save();
  }

  /** Writes to the device or disk of that name are gone. By default they may be those of any client so far. */
  add(name: string, writers = this.saved.writers): void {
    this.keep({ ...structuredClone(writers), name, foundAt: this.store.now(), told: [] });
    this.save();
  }

  /** The same for writes that an earlier process took, from clients that had begun by `latestStart`. */
  addInherited(name: string, latestStart = this.earlier.latestStart): void {
    this.add(name, { ...this.earlier, latestStart });
  }

  /** Another host has died with the device, and a client that we know only by its address may come over from there. */
  addForeign(name: string): void {
    this.saved.losses = this.saved.losses.filter((loss) => !loss.isBrief || (loss.name !== name && !this.isOld(loss)));
    const latestStart = this.store.followsLostFolder ? this.startedAt : -1;
    this.keep({ latestStart, addresses: [EVERYTHING], name, foundAt: this.store.now(), told: [], isBrief: true });
    this.save();
  }

  /** The losses of those devices and disks concern `heir` too, also once it no longer maps to them. */
  passOn(names: ReadonlySet<string>, heir: string): void {
    const losses = this.saved.losses.filter((loss) => isAbout(loss, names) && !isAbout(loss, new Set([heir])));
    for (const loss of losses) loss.heirs = [...(loss.heirs ?? []).slice(-MAX_HEIRS), heir];
    if (losses.length > 0) this.save();
  }

  /** Call before a device is renamed, so that nobody hears twice. */
  keepTold(device: string, upcoming: string): void {
    const { losses } = this.saved;
    for (const loss of losses) {
      const told = loss.told.filter((key) => key.endsWith(` ${device}`));
      const renamed = told.map((key) => key.slice(0, -device.length) + upcoming);
      loss.told = [...new Set([...loss.told, ...renamed])].slice(-MAX_TOLD);
    }
    if (losses.length > 0) this.save();
  }

  /** If this process ends while it is set, the next reports a loss. */
  setUnheard(name: string, isUnheard: boolean): void {
    const { saved } = this;
    if (saved.unheard.includes(name) === isUnheard) return;
    saved.unheard = isUnheard ? [...saved.unheard, name] : saved.unheard.filter((other) => other !== name);
    this.save();
  }

  /**
   * Whether the peer is now to hear of a loss on `device`. `namesUnder` gives its name and those of all that it maps to.
   * `heard` belongs to the connection.
   */
  tell(peer: Peer, device: string, namesUnder: () => Set<string>, heard: WeakSet<object>): boolean {
    const key = `${peer.id} ${device}`;
    const isNews = (loss: Loss): boolean => {
      if (heard.has(loss) || !isAmong(peer, loss) || (loss.isBrief && this.isOld(loss))) return false;
      return !loss.told.includes(key) || (!('startedAt' in peer) && !this.isOld(loss));
    };
    const candidates = this.saved.losses.filter(isNews);
    if (candidates.length === 0) return false;
    const names = namesUnder().add(EVERYTHING);
    const news = candidates.filter((loss) => isAbout(loss, names));
    for (const loss of news) {
      heard.add(loss);
      loss.told = [...loss.told.filter((other) => other !== key).slice(-MAX_TOLD), key];
    }
    if (news.length > 0) this.save();
    return news.length > 0;
  }

  /** By the time of `RingStore`. */
  hasAnySince(time: number): boolean {
    return this.saved.losses.some(({ foundAt }) => foundAt >= time);
  }

  get isEmpty(): boolean {
    return this.saved.unheard.length === 0 && this.saved.losses.every((loss) => loss.isBrief && this.isOld(loss));
  }

  private isOld({ foundAt }: Loss): boolean {
    return this.store.now() >= foundAt + RECONNECT_MS;
  }

  private keep(loss: Loss): void {
    const { losses } = this.saved;
    losses.push(loss);
    if (losses.length > MAX_LOSSES)
      losses.splice(0, Infinity, { ...losses.at(-1)!, ...this.saved.writers, name: EVERYTHING, isBrief: undefined });
  }

  private save(): void {
    this.store.note('losses', JSON.stringify(this.saved));
  }
}

function isAbout({ name, heirs = [] }: Loss, names: ReadonlySet<string>): boolean {
  return names.has(name) || heirs.some((heir) => names.has(heir));
}

function isAmong(peer: Peer, { latestStart, addresses }: Writers): boolean {
  return 'startedAt' in peer
    ? peer.startedAt <= latestStart
    : addresses.includes(peer.id) || addresses.includes(EVERYTHING);
}
