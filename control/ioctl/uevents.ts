// Both ends of events.dgram. A datagram is `ACTION@DEVPATH`, then `KEY=VALUE` pairs, each ended by a NUL.
import { randomBytes } from 'node:crypto';
import { rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Mapper, MapperEvent } from '../../core/mapper/index.js';
import { ignore } from '../../core/runtime/async.js';
import type { Timer } from '../../core/runtime/environment.js';
import { StackError } from '../../core/runtime/errors.js';
import { MAPPED_MAJOR } from '../../core/target-api/names.js';
import { DatagramSocket, hasDatagrams } from '../host/datagram.js';
import { daemonUnreachable } from './client/socket-channel.js';

const MAX_SUBSCRIBERS = 64;
const MAX_BACKLOG = 4096;
const RETRY_MS = 20;
const RENEW_MS = 1000;
const SUBSCRIBE = Buffer.from('subscribe');
const UNSUBSCRIBE = Buffer.from('unsubscribe');
const SUBSCRIBED = Buffer.from('subscribed');

/** The variables of a uevent, such as `ACTION`, `DM_NAME`, `DM_ACTION` and `SEQNUM`. */
export type Uevent = Record<string, string>;

function encodeUevent({ action, device, variables }: MapperEvent, sequence: number): Buffer {
  const path = `/devices/virtual/block/dm-${device.minor}`;
  const all = {
    ...{ ACTION: action, DEVPATH: path, SUBSYSTEM: 'block', ...variables, DM_NAME: device.name, DM_UUID: device.uuid },
    ...{ MAJOR: MAPPED_MAJOR, MINOR: device.minor, DEVNAME: `dm-${device.minor}`, DEVTYPE: 'disk', SEQNUM: sequence },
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
}

/** Never waits for a subscriber. One that falls 4096 events behind loses the oldest, which shows as a gap in SEQNUM. */
export class UeventServer {
  private readonly socket: DatagramSocket;
  private readonly subscribers = new Map<string, Subscriber>();
  private readonly unsubscribe: () => void;
  private sequence = 0;
  private retry: Timer | undefined;

  constructor(
    path: string,
    private readonly mapper: Mapper,
  ) {
    this.socket = new DatagramSocket((bytes, sender) => sender && this.onRequest(bytes.toString().trim(), sender)).bind(
      path,
    );
    this.unsubscribe = mapper.subscribe((event) => event && this.publish(encodeUevent(event, ++this.sequence)));
  }

  close(): void {
    this.unsubscribe();
    this.retry?.cancel();
    this.socket.close();
    for (const address of this.subscribers.keys()) this.drop(address);
  }

  private onRequest(request: string, sender: string): void {
    if (request === UNSUBSCRIBE.toString()) return this.drop(sender);
    if (request !== SUBSCRIBE.toString() || this.subscribers.has(sender)) return;
    if (this.subscribers.size >= MAX_SUBSCRIBERS) {
      for (const [address, { socket }] of this.subscribers)
        if (socket.send(SUBSCRIBED, address) === 'gone') this.drop(address);
      if (this.subscribers.size >= MAX_SUBSCRIBERS) return;
    }
    this.subscribers.set(sender, { socket: new DatagramSocket(), backlog: [SUBSCRIBED] });
    this.deliver();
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
    this.subscribers.get(address)?.socket.close();
    this.subscribers.delete(address);
  }
}

/** Resolves, once events are sure to arrive, with a function that ends the subscription. It outlives daemon restarts. */
export function subscribeToUevents(eventSocket: string, listener: (event: Uevent) => void): Promise<() => void> {
  const address = join(dirname(eventSocket), `.sub-${randomBytes(4).toString('hex')}`);
  return new Promise((resolve, reject) => {
    let confirm: () => void = ignore;
    let socket: DatagramSocket;
    try {
      socket = new DatagramSocket((bytes) =>
        bytes.equals(SUBSCRIBED) ? confirm() : listener(decodeUevent(bytes)),
      ).bind(address);
    } catch (error) {
      return reject(hasDatagrams() ? daemonUnreachable(eventSocket, error) : (error as Error));
    }
    const renewal = setInterval(() => socket.send(SUBSCRIBE, eventSocket), RENEW_MS);
    const stop = (): void => {
      clearInterval(renewal);
      clearTimeout(timeout);
      socket.send(UNSUBSCRIBE, eventSocket);
      socket.close();
      rmSync(address, { force: true });
    };
    const fail = (error: StackError): void => (stop(), reject(error));
    const timeout = setTimeout(
      () => fail(new StackError('ETIMEDOUT', `the daemon took no subscription; it allows ${MAX_SUBSCRIBERS}`)),
      5 * RENEW_MS,
    );
    confirm = () => (clearTimeout(timeout), resolve(stop));
    if (socket.send(SUBSCRIBE, eventSocket) === 'gone') fail(daemonUnreachable(eventSocket, { code: 'ENOENT' }));
  });
}
