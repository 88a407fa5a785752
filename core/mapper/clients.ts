import type { Heard } from '../block/handle.js';
import { EVERYTHING } from '../block/overlay.js';
import type { OpenExport } from '../protocols/nbd/index.js';
import { type Client, clientsAmong, describeClients, type NamedPeer } from '../runtime/client.js';
import { closedAnyway } from '../runtime/dropped.js';
import type { Peer } from '../runtime/peer.js';
import { reachInto, reachOf } from './devices/claims.js';
import { ClientHandle, type Opened } from './devices/client-handle.js';
import type { Contract } from './devices/contract.js';
import { EraBitmaps } from './devices/era-bitmaps.js';
import { MappedDevice } from './devices/mapped-device.js';
import { type SoleWriter, WriteRight } from './devices/sole-writer.js';
import { rangesOn, rangesUnder } from './facts/index.js';
import type { DeviceRegistry, Entry } from './tables/device-registry.js';

export type OpenDevice = OpenExport & { device: MappedDevice };

/** Gives each client its handle on a mapped device or a disk, and knows who has which device open. */
export class Clients {
  private readonly heardOnDisks = new WeakMap<Entry, Heard>();
  private readonly peers = new WeakMap<MappedDevice, Map<ClientHandle, NamedPeer>>();

  constructor(
    private readonly registry: DeviceRegistry,
    private readonly contract: Contract,
    private readonly soleWriters: WeakMap<MappedDevice, SoleWriter>,
  ) {}

  of(device: MappedDevice): Client[] {
    return clientsAmong(this.peers.get(device)?.values() ?? []);
  }

  /** `release` is called when the client closes it. */
  openDevice(device: MappedDevice, peer: Peer, release: () => Promise<void>): OpenDevice {
    const { losses } = device;
    losses.beforeOpen();
    const findBelow = (): SoleWriter[] => this.soleWritersUnder(device);
    const writeRight = new WriteRight(peer, this.soleWriters.get(device), findBelow, this.registry);
    const opened: Opened = {
      device,
      heard: losses.heard,
      writeRight,
      name: () => device.name,
      reach: (range) => reachOf(device, range),
      rangesOf: (range) => rangesUnder(device, range),
    };
    const handle = new ClientHandle(opened, peer, this.contract);
    losses.clients.add(handle);
    const peers = this.peers.get(device) ?? new Map<ClientHandle, NamedPeer>();
    this.peers.set(device, peers.set(handle, peer));
    const close = (): void => {
      peers.delete(handle);
      writeRight.close();
      handle.close();
      // One that a stop cuts off will be back, and must then hear what it has not.
      if (!this.contract.isStopping) losses.clients.delete(handle);
      void release();
    };
    return { device, handle, bitmaps: device.live?.segments[0]!.target.bitmaps ?? new EraBitmaps(device), close };
  }

  openDisk(entry: Entry, peer: Peer): OpenExport {
    const release = entry.hold();
    const { device } = entry;
    const heard = this.heardOnDisks.get(entry) ?? { count: device.lossCount };
    this.heardOnDisks.set(entry, heard);
    const opened: Opened = {
      device,
      heard,
      name: () => entry.kernelName,
      reach: (range) => reachInto([], { ...range, entry }),
      rangesOf: (range) => rangesOn(entry, range),
    };
    const handle = new ClientHandle(opened, peer, this.contract);
    const close = (): void => {
      handle.close();
      void handle.idle().then(release).catch(closedAnyway);
    };
    return { device, handle, close };
  }

  private soleWritersUnder(device: MappedDevice): SoleWriter[] {
    const nodes = new Set(reachOf(device, EVERYTHING).map(({ node }) => node));
    return [...nodes].flatMap((node) => (node instanceof MappedDevice ? (this.soleWriters.get(node) ?? []) : []));
  }
}

/** "in use by", who that is, and how to end it. */
export function describeUsers(above: readonly MappedDevice[], clients: readonly Client[]): string {
  const names = above.map(({ name }) => name).join(', ');
  if (clients.length === 0)
    return names
      ? `in use by ${names}; remove that first`
      : 'in use by a table that is being loaded or closed; try again';
  const isOne = clients.length === 1;
  const connected = `${isOne ? 'an NBD client' : 'NBD clients'}, ${describeClients(clients)}`;
  if (names) return `in use by ${names}, and by ${connected}; remove and disconnect those first`;
  return `in use by ${connected}; disconnect ${isOne ? 'it' : 'them'} first`;
}
