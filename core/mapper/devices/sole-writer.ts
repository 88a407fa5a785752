import { StackError } from '../../runtime/errors.js';
import type { Peer } from '../../runtime/peer.js';
import type { Refusal } from './claims.js';

/**
 * Lets one process at a time write to a device. The first to write has it until its last connection closes, and others
 * may read meanwhile. It binds only those that open this very device: the devices above divide it among their own clients.
 */
export class SoleWriter {
  private readonly connections = new Map<string, number>();
  private writer: string | undefined;

  constructor(
    private readonly name: () => string,
    private readonly isShared: () => boolean,
  ) {}

  /** Returns what to call, once, when that connection closes. */
  connect({ id }: Peer): () => void {
    const { connections } = this;
    connections.set(id, (connections.get(id) ?? 0) + 1);
    return () => {
      const left = connections.get(id)! - 1;
      if (left > 0) return void connections.set(id, left);
      connections.delete(id);
      if (this.writer === id) this.writer = undefined;
    };
  }

  /** Call for each change, with the peer of a connection. */
  refusalOf({ id }: Peer): Refusal | undefined {
    if (this.connections.has(id)) this.writer ??= id;
    if (this.writer === id || this.writer === undefined || this.isShared()) return undefined;
    const fix = `stop that one, or set "access = shared" in [export.${this.name()}]`;
    return { error: new StackError('EPERM', `another process writes to it; ${fix}`), isChanging: false };
  }
}
