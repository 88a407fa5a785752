import { mappedBelow, type MappedDevice, type Mapper } from '../../core/mapper/index.js';
import type { OpenExport } from '../../core/protocols/nbd/index.js';
import { StackError } from '../../core/runtime/errors.js';
import { hasEnded, type Peer } from '../../core/runtime/peer.js';
import { isDiskDevice } from '../../core/target-api/disk-names.js';

const NOTE = 'clients';
/** Twice as many as may be connected. Past that, those that were cut off first are forgotten. */
const MAX_USES = 4096;

/** One process's use of one device. It ends when the process itself hangs up. */
interface Use {
  readonly peer: string;
  /** The device's, and then those of the mapped devices below it. */
  readonly names: string[];
  /** The UUID of a volume's disk, which changes when its name comes to mean other content. */
  readonly content?: string | undefined;
  /** Another writer has had one of them while the process was cut off. */
  isOvertaken: boolean;
}

function namesUnder(device: MappedDevice): string[] {
  const devices = new Set([device]);
  // A set that is being walked also visits what is added to it.
  for (const { live } of devices) for (const lower of mappedBelow([live])) devices.add(lower);
  return [...devices].map(({ name }) => name);
}

function keyOf({ peer, names }: Use): string {
  return `${peer} ${names[0]}`;
}

/**
 * Fails the writes of an NBD client that reconnects after another writer has had its device, since they are meant for
 * older content. That lasts until the client closes the device itself. A client whose process is not known cannot be
 * told from a new one, or from that other writer.
 */
export class ReturningClients {
  private readonly uses = new Map<string, Use>();
  /** The uses that are missing here were cut off by the end of a daemon. */
  private readonly connections = new Map<Use, number>();

  constructor(private readonly mapper: Mapper) {
    const left = JSON.parse(mapper.contract.rings.store.found.notes.get(NOTE) ?? '[]') as Use[];
    for (const use of left) if (!hasEnded(use.peer)) this.uses.set(keyOf(use), use);
    // The client may stay away until a later daemon, which shows only what has happened since this one.
    mapper.subscribe((event) => event && this.review(event.device));
  }

  /** Whether the next daemon needs nothing. */
  get isEmpty(): boolean {
    return [...this.uses.values()].every(({ peer }) => hasEnded(peer));
  }

  admit(opened: OpenExport, device: MappedDevice, peer: Peer | undefined): OpenExport {
    if (!peer || !('startedAt' in peer)) return opened;
    this.review(device);
    const content = isDiskDevice(device) ? device.uuid : undefined;
    const fresh = { peer: peer.id, names: namesUnder(device), content, isOvertaken: false };
    const use = this.uses.get(keyOf(fresh)) ?? fresh;
    if (use !== fresh && !this.connections.has(use) && !use.isOvertaken && use.content !== content)
      this.overtake([use], 'it was rolled back or replaced');
    let isCounted = false;
    return {
      ...opened,
      // A handshake alone is no use: a client may only ask about the device, or be refused.
      onRequest: (isChange) => {
        if (!isCounted) this.connect(use);
        isCounted = true;
        if (isChange && use.isOvertaken)
          throw new StackError(
            'EIO',
            `another writer has had ${device.name} since this process last did; open it again`,
          );
      },
      close: () => {
        opened.close();
        if (isCounted && !this.mapper.contract.isStopping) this.disconnect(use);
        isCounted = false;
      },
    };
  }

  private review(device: MappedDevice): void {
    const { uses, connections, mapper } = this;
    if (uses.size === connections.size || device.isComingUp || device.removed) return;
    const isAtStake = (use: Use): boolean =>
      !connections.has(use) && !use.isOvertaken && use.names.includes(device.name);
    const cutOff = [...uses.values()].filter(isAtStake);
    if (cutOff.length === 0 || mapper.contract.handovers.markOf(device) === '') return;
    this.overtake(cutOff, 'another writer has had it');
  }

  private overtake(cutOff: Use[], cause: string): void {
    for (const use of cutOff) {
      use.isOvertaken = true;
      const client = `process ${parseInt(use.peer)}`;
      this.mapper.environment.log.warn(`${use.names[0]}: ${cause}, so ${client} must open it again to write`);
    }
    this.save();
  }

  private connect(wanted: Use): void {
    const { uses, connections } = this;
    const known = uses.get(keyOf(wanted));
    const use = known ?? wanted;
    connections.set(use, (connections.get(use) ?? 0) + 1);
    if (known) return;
    const oldest = uses.size >= MAX_USES && [...uses.values()].find((other) => !connections.has(other));
    if (oldest) uses.delete(keyOf(oldest));
    uses.set(keyOf(use), use);
    this.save();
  }

  private disconnect(ended: Use): void {
    const { uses, connections } = this;
    const use = uses.get(keyOf(ended))!;
    const left = connections.get(use)! - 1;
    if (left > 0) return void connections.set(use, left);
    connections.delete(use);
    uses.delete(keyOf(use));
    this.save();
  }

  private save(): void {
    this.mapper.contract.rings.store.note(NOTE, JSON.stringify([...this.uses.values()]));
  }
}
