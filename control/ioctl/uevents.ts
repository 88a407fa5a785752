// Both ends of events.dgram. A datagram is `ACTION@DEVPATH`, then `KEY=VALUE` pairs, each ended by a NUL.
import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Mapper, MapperEvent } from '../../core/mapper/index.js';
import { coalesced, ignore } from '../../core/runtime/async.js';
import { admitClient } from '../../core/runtime/descriptors.js';
import { bestEffort } from '../../core/runtime/dropped.js';
import type { Timer } from '../../core/runtime/environment.js';
import { StackError } from '../../core/runtime/errors.js';
import { MAPPED_MAJOR } from '../../core/target-api/names.js';
import { BoundSocket, spareSocket } from '../system/host/bound-socket.js';
import { type DatagramSocket, hasDatagrams } from '../system/host/datagram.js';
import { clearStaleSocket } from '../system/site/folder-lock.js';
import { daemonUnreachable } from './client/socket-channel.js';

const MAX_SUBSCRIBERS = 64;
const MAX_BACKLOG = 4096;
const RETRY_MS = 20;
const RENEW_MS = 1000;
/** The sockets of our own subscribers, which lie beside the daemon's. */
const OWN_SUBSCRIBER = /^\.sub-[\da-f]{8}$/;
const SUBSCRIBE = Buffer.from('subscribe');
const UNSUBSCRIBE = Buffer.from('unsubscribe');
const SUBSCRIBED = Buffer.from('subscribed');

/** The variables of a uevent, such as `ACTION`, `DM_NAME`, `DM_ACTION` and `SEQNUM`. */
export type Uevent = Record<string, string>;

function encodeUevent({ action, device, variables }: MapperEvent, sequence: number): Buffer {
  const path = `/devices/virtual/block/dm-${device.minor}`;
  const all = {
    ACTION: action,
    DEVPATH: path,
    SUBSYSTEM: 'block',
    ...variables,
    DM_NAME: device.name,
    DM_UUID: device.uuid,
    MAJOR: MAPPED_MAJOR,
    MINOR: device.minor,
    DEVNAME: `dm-${device.minor}`,
    DEVTYPE: 'disk',
    SEQNUM: sequence,
  };
  return Buffer.from(
    [`${action}@${path}`, ...Object.entries(all).map(([key, value]) => `${key}=${value}`), ''].join('\0'),
  );
}

function decodeUevent(bytes: Buffer): Uevent {
  const pairs = bytes.toString().split('\0').slice(1, -1);
  return Object.fromEntries(pairs.map((pair) => pair.split(/=(.*)/s, 2) as [string, string]));
}

interface Subscriber {
  /** Its own, because unread datagrams count against the socket that sent them. */
  socket: DatagramSocket;
  backlog: Buffer[];
  leave(): void;
}

interface CarriedSubscribers {
  sequence: number;
  backlogs: [address: string, backlog: Buffer[]][];
}

/** A subscriber that is killed leaves its socket behind. */
async function clearDeadSubscribers(folder: string): Promise<void> {
  // A folder that cannot be listed has nothing that we could clear.
  for (const name of await readdir(folder).catch(() => []))
    if (OWN_SUBSCRIBER.test(name)) await clearStaleSocket(join(folder, name)).catch(bestEffort);
}

/** Never waits for a subscriber. One that falls 4096 events behind loses the oldest, which shows as a gap in SEQNUM. */
export class UeventServer {
  readonly socket = new BoundSocket((bytes, sender) => sender && this.onRequest(bytes.toString().trim(), sender));
  private readonly sweep: () => Promise<void>;
  private readonly subscribers = new Map<string, Subscriber>();
  private readonly unsubscribe: () => void;
  private sequence = 0;
  private retry: Timer | undefined;

  constructor(
    path: string,
    private readonly mapper: Mapper,
  ) {
    this.sweep = coalesced(() => clearDeadSubscribers(dirname(path)));
    void this.sweep();
    this.unsubscribe = mapper.subscribe((event) => event && this.publish(encodeUevent(event, ++this.sequence)));
  }

  close(): void {
    this.unsubscribe();
    this.retry?.cancel();
    this.socket.stopListening();
    for (const address of this.subscribers.keys()) this.drop(address);
  }

  carry(): CarriedSubscribers {
    return {
      sequence: this.sequence,
      backlogs: [...this.subscribers].map(([address, { backlog }]) => [address, backlog]),
    };
  }

  /** Call once the devices are back, which is no news to anybody. */
  resume({ sequence, backlogs }: CarriedSubscribers): void {
    this.sequence = sequence;
    for (const [address, backlog] of backlogs) this.admit(address, backlog);
    this.deliver();
  }

  private onRequest(request: string, sender: string): void {
    if (request === UNSUBSCRIBE.toString()) return this.drop(sender);
    if (request !== SUBSCRIBE.toString() || this.subscribers.has(sender)) return;
    if (!this.admit(sender)) {
      for (const [address, { socket }] of this.subscribers)
        if (socket.send(SUBSCRIBED, address) === 'gone') this.drop(address);
      if (!this.admit(sender)) return;
    }
    void this.sweep();
    this.deliver();
  }

  private admit(address: string, backlog: Buffer[] = [SUBSCRIBED]): boolean {
    const leave = this.subscribers.size < MAX_SUBSCRIBERS ? admitClient('data') : undefined;
    if (!leave) return false;
    const socket = spareSocket();
    if (socket) this.subscribers.set(address, { socket, backlog, leave });
    else leave();
    return socket !== undefined;
  }

  private publish(datagram: Buffer): void {
    for (const { backlog } of this.subscribers.values()) if (backlog.push(datagram) > MAX_BACKLOG) backlog.shift();
    if (!this.retry) this.deliver();
  }

  private deliver(): void {
    for (const [address, { socket, backlog }] of this.subscribers) {
      let outcome;
      while (backlog.length > 0 && (outcome = socket.send(backlog[0]!, address)) === 'sent') backlog.shift();
      if (outcome === 'gone') this.drop(address);
      if (outcome !== 'full') continue;
      this.retry ??= this.mapper.environment.clock.after(RETRY_MS, () => {
        this.retry = undefined;
        this.deliver();
      });
    }
  }

  private drop(address: string): void {
    const subscriber = this.subscribers.get(address);
    subscriber?.socket.close();
    subscriber?.leave();
    this.subscribers.delete(address);
  }
}

function renew(socket: BoundSocket, address: string, eventSocket: string): void {
  try {
    if (!existsSync(address)) socket.stopListening();
    socket.listen(address);
    socket.send(SUBSCRIBE, eventSocket);
  } catch {
    // The folder is gone, as after a logout. The daemon makes it again.
  }
}

/** Resolves, once events are sure to arrive, with a function that ends the subscription. It outlives daemon restarts. */
export function subscribeToUevents(eventSocket: string, listener: (event: Uevent) => void): Promise<() => void> {
  const address = join(dirname(eventSocket), `.sub-${randomBytes(4).toString('hex')}`);
  return new Promise((resolve, reject) => {
    let confirm: () => void = ignore;
    const socket = new BoundSocket((bytes) => (bytes.equals(SUBSCRIBED) ? confirm() : listener(decodeUevent(bytes))));
    try {
      socket.listen(address);
    } catch (error) {
      return reject(hasDatagrams() ? daemonUnreachable(eventSocket, error) : (error as Error));
    }
    const renewal = setInterval(() => renew(socket, address, eventSocket), RENEW_MS);
    const stop = (): void => {
      clearInterval(renewal);
      clearTimeout(timeout);
      socket.send(UNSUBSCRIBE, eventSocket);
      socket.stopListening();
    };
    const fail = (error: StackError): void => {
      stop();
      return reject(error);
    };
    const timeout = setTimeout(
      () => fail(new StackError('ETIMEDOUT', `the daemon took no subscription; it allows ${MAX_SUBSCRIBERS}`)),
      5 * RENEW_MS,
    );
    confirm = () => {
      clearTimeout(timeout);
      return resolve(stop);
    };
    if (socket.send(SUBSCRIBE, eventSocket) === 'gone') fail(daemonUnreachable(eventSocket, { code: 'ENOENT' }));
  });
}
