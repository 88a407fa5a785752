import { realpathSync } from 'node:fs';
import {
  type BlockIo,
  type Extent,
  GiB,
  MiB,
  SECTOR,
  type WriteKind,
  writeZeroBytes,
} from '../../../block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../../../block/forwarder.js';
import { Realigned } from '../../../block/realigned.js';
import { at, codeOf, StackError } from '../../../runtime/errors.js';
import type { Pipe } from '../../../runtime/pipe.js';
import {
  type Connection,
  type ConnectOptions,
  type Departure,
  type Endpoint,
  NO_IDENTITY,
} from '../../initiator/connection.js';
import { inParts, MAX_TRANSFER, Stride } from '../../initiator/splitting.js';
import { type Address, FramedSocket } from '../../wire/framed-socket.js';
import { Command, CommandFlag, COPY_SHIFT, ExportFlag, MAX_COPIES } from '../codec/protocol.js';
import type { TlsHandshake } from '../codec/tls.js';
import { NbdChannel } from './channel.js';
import { type ExportTerms, negotiate } from './handshake.js';

const MAX_RANGE = GiB;
/** Zeroing is quick over holes, and may then meet data that it has to write. */
const MAX_ZEROING = 64 * MiB;

function nameOf(address: Address): string {
  if (!('path' in address)) {
    // Behind another interface, the same address may be another machine.
    const network = address.interface ? ` on ${address.interface}` : '';
    return `${address.host.toLowerCase().replace(/^localhost$/, '127.0.0.1')}:${address.port}${network}`;
  }
  try {
    return realpathSync(address.path);
  } catch {
    return address.path;
  }
}

export function nbdEndpoint(label: string, address: Address, exportName: string, tls?: TlsHandshake): Endpoint {
  let latest: NbdConnection | undefined;
  async function connect(options: ConnectOptions): Promise<Connection> {
    const wire = FramedSocket.connect(address);
    const timer = options.clock.after(options.timeoutMs(), () =>
      wire.destroy(new StackError('ETIMEDOUT', `no handshake within ${options.timeoutMs() / 1000} s`)),
    );
    const giveUp = (): void => wire.destroy();
    options.signal?.addEventListener('abort', giveUp);
    try {
      const terms = await negotiate(wire, exportName, tls);
      if (wire.closed) throw new StackError('ECONNRESET', 'the server closed the connection');
      latest = new NbdConnection(wire, terms, options);
      return latest;
    } catch (error) {
      await options.clock.yield(); // Lets our last word leave.
      wire.destroy();
      throw at(label, error);
    } finally {
      timer.cancel();
      options.signal?.removeEventListener('abort', giveUp);
    }
  }
  let server: string | undefined;
  const place = (): string => `the export "${exportName}" of ${(server ??= nameOf(address))}`;
  return {
    label,
    protocol: 'nbd',
    lun: 0,
    place,
    connect,
    readTail: () => latest!.readTail(),
    readCopy: (copy, offset, into) => latest!.readCopy(copy, offset, into),
  };
}

function isUnsupported(error: unknown): boolean {
  return ['ENOTSUP', 'EINVAL'].includes(codeOf(error));
}

/** The commands, in whole blocks of the export. */
class Commands implements BlockIo {
  /** A server that has no flush is told to make each change durable. */
  readonly changeFlags: number;
  private readonly maxTransfer: number;
  private readonly zeroing: Stride;
  private readonly trimming: Stride;
  private canZero: boolean;

  constructor(
    private readonly channel: NbdChannel,
    private readonly terms: ExportTerms,
    options: ConnectOptions,
  ) {
    this.changeFlags = this.offers(ExportFlag.FUA) && !this.offers(ExportFlag.FLUSH) ? CommandFlag.FUA : 0;
    this.maxTransfer = Math.min(MAX_TRANSFER, terms.maxPayload);
    this.zeroing = new Stride(options, MAX_ZEROING, terms.blockBytes);
    this.trimming = new Stride(options, MAX_RANGE, terms.blockBytes);
    this.canZero = this.offers(ExportFlag.WRITE_ZEROES);
  }

  read(offset: number, into: Buffer, pipe?: Pipe): Promise<void> {
    return this.transfer(Command.READ, 0, offset, into, pipe);
  }

  write(offset: number, data: Buffer, kind?: WriteKind): Promise<void> {
    return this.transfer(Command.WRITE, kind === 'durable' ? CommandFlag.FUA : this.changeFlags, offset, data);
  }

  writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void> {
    const flags = this.changeFlags | (mayUnmap ? 0 : CommandFlag.NO_HOLE);
    return this.zeroing.over(offset, length, async (start, part) => {
      try {
        if (this.canZero) return void (await this.channel.request(Command.WRITE_ZEROES, flags, start, part));
      } catch (error) {
        if (!isUnsupported(error)) throw error;
        this.canZero = false;
      }
      await writeZeroBytes(this, start, part);
    });
  }

  async discard(offset: number, length: number): Promise<void> {
    if (!this.offers(ExportFlag.TRIM)) return;
    const trim = async (start: number, part: number): Promise<void> =>
      void (await this.channel.request(Command.TRIM, this.changeFlags, start, part));
    await this.trimming
      .over(offset, length, trim)
      .catch((error: Error) => isUnsupported(error) || Promise.reject(error));
  }

  async flush(): Promise<void> {
    if (this.offers(ExportFlag.FLUSH)) await this.channel.request(Command.FLUSH, 0, 0, 0);
  }

  /** Where the server cannot tell, all is data. */
  async extents(offset: number, length: number): Promise<Extent[]> {
    const unknown = [{ length, hole: false }];
    if (this.terms.allocationContext === undefined) return unknown;
    const extents = await this.channel
      .request(Command.BLOCK_STATUS, 0, offset, Math.min(length, MAX_RANGE))
      .catch((error: Error) => (codeOf(error) === 'ENOTCONN' ? Promise.reject(error) : undefined));
    if (!extents) return unknown;
    return extents.length > 0 ? extents : [{ length: SECTOR, hole: false }];
  }

  private offers(flag: number): boolean {
    return (this.terms.flags & flag) !== 0;
  }

  private transfer(command: number, flags: number, offset: number, buffer: Buffer, pipe?: Pipe): Promise<void> {
    if (buffer.length <= this.maxTransfer)
      return this.channel.request(command, flags, offset, buffer.length, buffer, pipe) as Promise<void>;
    return inParts(buffer, this.maxTransfer, (from, part) => this.transfer(command, flags, offset + from, part));
  }
}

class NbdConnection extends Forwarder implements Connection {
  readonly size: number;
  readonly readOnly: boolean;
  readonly sectorSize: number | undefined;
  readonly writesThrough: boolean;
  readonly identity = NO_IDENTITY;
  private readonly channel: NbdChannel;
  private readonly io: BlockIo;

  constructor(
    wire: FramedSocket,
    private readonly terms: ExportTerms,
    options: ConnectOptions,
  ) {
    super();
    this.size = terms.size;
    this.readOnly = (terms.flags & ExportFlag.READ_ONLY) !== 0;
    this.sectorSize = terms.blockBytes > SECTOR ? terms.blockBytes : undefined;
    this.channel = new NbdChannel(wire, options, () => this.ping());
    const commands = new Commands(this.channel, terms, options);
    this.writesThrough = commands.changeFlags === CommandFlag.FUA;
    this.io = this.sectorSize ? new Realigned(commands, this.sectorSize) : commands;
  }

  get waitingSince(): number | undefined {
    return this.channel.watchdog.waitingSince;
  }

  get progressAt(): number {
    return this.channel.watchdog.progressAt;
  }

  override read(offset: number, into: Buffer, pipe?: Pipe): Promise<void> {
    return this.io.read(offset, into, pipe);
  }

  override write(offset: number, data: Buffer, kind?: WriteKind): Promise<void> {
    return this.io.write(offset, data, kind);
  }

  protected forward<T>(_kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    return operation(this.io, offset);
  }

  async readTail(): Promise<Buffer> {
    const tail = Buffer.alloc(this.terms.tailBytes);
    if (tail.length > 0) await this.channel.request(Command.READ, 0, this.size, tail.length, tail);
    return tail;
  }

  async readCopy(copy: number, offset: number, into: Buffer): Promise<boolean> {
    if (!this.terms.readsCopies || copy >= MAX_COPIES) return false;
    return this.channel.request(Command.READ, (copy + 1) << COPY_SHIFT, offset, into.length, into).then(
      () => true,
      (error: Error) => (isUnsupported(error) ? false : Promise.reject(error)),
    );
  }

  async ping(): Promise<'ready'> {
    if (this.size > 0) await this.read(0, Buffer.alloc(SECTOR));
    return 'ready';
  }

  abandon(reason: string, departure?: Departure): void {
    this.channel.abandon(reason, departure);
  }

  close(): Promise<void> {
    return this.channel.close();
  }
}
