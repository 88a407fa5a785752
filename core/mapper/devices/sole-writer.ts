import type { NamedPeer } from '../../runtime/client.js';
import { StackError } from '../../runtime/errors.js';
import type { Refusal } from './claims.js';

/**
 * Lets one process at a time write to a device. The first to write has it until its last connection closes, and others
 * may read meanwhile.
 *
 * - The devices above divide it among their own clients, who together count as one writer.
 * - A tool may write beside those, since LVM keeps its metadata on the device that its volumes are on.
 */
export class SoleWriter {
  /** The connections that have written through a device above. */
  readonly above = new Set<WriteRight>();
  writer: NamedPeer | undefined;
  private readonly connections = new Map<string, number>();

  constructor(
    private readonly name: () => string,
    private readonly isShared: () => boolean,
  ) {}

  /** Returns what to call, once, when that connection closes. */
  connect({ id }: NamedPeer): () => void {
    const { connections } = this;
    connections.set(id, (connections.get(id) ?? 0) + 1);
    return () => {
      const left = connections.get(id)! - 1;
      if (left > 0) return void connections.set(id, left);
      connections.delete(id);
      if (this.writer?.id === id) this.writer = undefined;
    };
  }

  /** After a restart, for the writer from before it. It must be connected again. */
  restore(writer: NamedPeer): void {
    if (this.connections.has(writer.id)) this.writer ??= writer;
  }

  /** Call for each change, with the peer of a connection to this very device. */
  refusalOf(peer: NamedPeer): Refusal | undefined {
    if (this.writer) return this.writer.id === peer.id ? undefined : this.refusal('it');
    const hasRival = !peer.isTool && [...this.above].some((other) => other.peer.id !== peer.id);
    const refusal = hasRival ? this.refusal('a device above it') : undefined;
    if (!refusal && this.connections.has(peer.id)) this.writer = peer;
    return refusal;
  }

  /** The same for a connection to a device above. */
  refusalFromAbove({ id }: NamedPeer): Refusal | undefined {
    const { writer } = this;
    return !writer || writer.isTool || writer.id === id ? undefined : this.refusal(this.name());
  }

  private refusal(place: string): Refusal | undefined {
    if (this.isShared()) return undefined;
    const fix = `stop that one, or set "access = shared" in [export.${this.name()}]`;
    return { error: new StackError('EPERM', `another process writes to ${place}; ${fix}`), isChanging: false };
  }
}

/** One connection's standing with the sole writers of its device, and of those that its device maps on to. */
export class WriteRight {
  private readonly disconnect: (() => void) | undefined;
  private known: { version: number; below: readonly SoleWriter[] } | undefined;
  private held: readonly SoleWriter[] = [];
  private isClosed = false;

  /** What `findBelow` gives holds for as long as `tables.changes` stays the same. */
  constructor(
    readonly peer: NamedPeer,
    private readonly own: SoleWriter | undefined,
    private readonly findBelow: () => SoleWriter[],
    private readonly tables: { readonly changes: number },
  ) {
    this.disconnect = own?.connect(peer);
  }

  /** Whether a write may be refused at all. */
  get isContested(): boolean {
    return this.own !== undefined || this.below.length > 0 || this.held.length > 0;
  }

  /** Call for each change. */
  refusal(): Refusal | undefined {
    const { own, below, peer } = this;
    if (own) return own.refusalOf(peer);
    for (const lower of below) {
      const refusal = lower.refusalFromAbove(peer);
      if (refusal) return refusal;
    }
    if (!this.isClosed && this.held !== below) this.hold(below);
    return undefined;
  }

  close(): void {
    this.isClosed = true;
    this.disconnect?.();
    this.hold([]);
  }

  private get below(): readonly SoleWriter[] {
    const version = this.tables.changes;
    if (this.known?.version !== version) this.known = { version, below: this.own ? [] : this.findBelow() };
    return this.known.below;
  }

  private hold(writers: readonly SoleWriter[]): void {
    for (const lower of this.held) lower.above.delete(this);
    for (const lower of writers) lower.above.add(this);
    this.held = writers;
  }
}
