import { type BlockIo, SECTOR } from '../../block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../../block/forwarder.js';
import type { Pages } from '../../block/pages.js';
import { Realigned } from '../../block/realigned.js';
import { StackError, unlessDisconnected, unlessUnsupported } from '../../runtime/errors.js';
import type { AccessState, Connection, Departure, Identity, PortAccess } from '../initiator/connection.js';
import { readAnaLog, stateIn } from './ana.js';
import { Blocks } from './blocks.js';
import type { Controller } from './controller.js';
import { subscribe } from './events.js';
import { IDENTIFY_BYTES, type NamespaceFacts, namespaceFactsOf, noSuchNamespace, Structure } from './identify.js';

/** The numbers of the active namespaces above `after`, up to 1024 of them. */
export async function activeNamespaces(controller: Controller, after: number): Promise<number[]> {
  const list = await controller.identify(Structure.ACTIVE_NAMESPACES, after);
  return Array.from({ length: list.length / 4 }, (_, index) => list.readUInt32LE(4 * index)).filter((id) => id > after);
}

export async function describeNamespace(controller: Controller, nsid: number): Promise<NamespaceFacts> {
  const data = await controller.identify(Structure.NAMESPACE, nsid);
  if (data.readBigUInt64LE(0) === 0n) throw noSuchNamespace();
  const descriptors = await controller.identify(Structure.DESCRIPTORS, nsid).catch(unlessUnsupported);
  return namespaceFactsOf(nsid, data, descriptors ?? Buffer.alloc(0), controller.facts);
}

/** A namespace as a connection to a disk. */
export class Namespace extends Forwarder implements Connection {
  size!: number;
  sectorSize!: number;
  pages: Pages | undefined;
  readOnly!: boolean;
  identity!: Identity;
  readonly portAccess: PortAccess | undefined;
  private anaGroup = 0;
  private io!: BlockIo;
  /** As the last check found it, until a command meets another state. */
  private wasServing = true;

  private constructor(
    private readonly controller: Controller,
    private readonly nsid: number,
    private readonly subsystem: string,
    private readonly limits: Buffer,
  ) {
    super();
    const query: PortAccess['query'] = async () => ({
      state: await this.state(),
      preferred: false,
      portGroup: this.anaGroup,
    });
    this.portAccess = controller.facts.anaGroups > 0 ? { kind: 'ana', query } : undefined;
    controller.onAccessChange = () => {
      if (this.wasServing) controller.options.onNotice?.('access', 'the ANA state has changed');
      this.wasServing = false;
    };
  }

  static async open(controller: Controller, nsid: number, subsystem: string): Promise<Namespace> {
    if ((await activeNamespaces(controller, nsid - 1))[0] !== nsid) throw noSuchNamespace();
    const limits = await controller.identify(Structure.NVM_LIMITS).catch(unlessDisconnected);
    const namespace = new Namespace(controller, nsid, subsystem, limits ?? Buffer.alloc(IDENTIFY_BYTES));
    await subscribe(controller, nsid);
    await namespace.refresh();
    return namespace;
  }

  get writesThrough(): boolean {
    return !this.controller.facts.hasVolatileCache;
  }

  get waitingSince(): number | undefined {
    return this.controller.waitingSince;
  }

  get progressAt(): number {
    return this.controller.progressAt;
  }

  protected forward<T>(_kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    return operation(this.io, offset);
  }

  /** An event may have been missed, so it also looks for a namespace that was swapped, grown or protected. */
  async ping(): Promise<'ready' | 'standby'> {
    const facts = await describeNamespace(this.controller, this.nsid);
    if (facts.wwid !== this.identity.wwid) this.abandon('the WWID of the namespace has changed');
    else if (facts.size !== this.size)
      this.controller.options.onNotice?.('identity', 'the size of the disk has changed');
    this.readOnly = facts.readOnly;
    this.anaGroup = facts.anaGroup;
    const state = this.portAccess && (await this.state().catch(unlessUnsupported));
    this.wasServing = state !== 'standby' && state !== 'unavailable';
    if (state === 'unavailable') throw new StackError('EIO', 'this port has lost the namespace for good (ANA)');
    return this.wasServing ? 'ready' : 'standby';
  }

  async refresh(): Promise<void> {
    const { controller } = this;
    const facts = await describeNamespace(controller, this.nsid);
    this.size = facts.size;
    this.readOnly = facts.readOnly;
    this.anaGroup = facts.anaGroup;
    this.identity = { ...controller.facts.described, wwid: facts.wwid, nodeName: this.subsystem };
    if (facts.blockSize === this.sectorSize) return;
    this.sectorSize = facts.blockSize;
    const blocks = new Blocks(controller, this.nsid, facts, this.limits);
    this.pages = blocks.pages;
    this.io = this.sectorSize === SECTOR ? blocks : new Realigned(blocks, this.sectorSize);
  }

  abandon(reason: string, departure?: Departure): void {
    this.controller.abandon(reason, departure);
  }

  async close(): Promise<void> {
    this.controller.close();
  }

  private async state(): Promise<AccessState> {
    return stateIn(await readAnaLog(this.controller), this.anaGroup);
  }
}
