import * as nbd from '../codec/protocol.js';
import { KiB } from '../../../block/block-device.js';
import { attempt } from '../../../runtime/async.js';
import { messageOf, StackError } from '../../../runtime/errors.js';
import type { FramedSocket } from '../../wire/framed-socket.js';
import { counted, ExportFlag, Handshake, Info, Option, OptionReply, u16, u32, u64 } from '../codec/protocol.js';
import type { TlsHandshake } from '../codec/tls.js';
import type { Exports, OpenExport } from './exports.js';

const MAX_CONTEXTS = 64;
const MAX_OPTION_BYTES = 64 * KiB;
const MIN_BLOCK = 1;
const PREFERRED_BLOCK = 4096;
const NAMING_OPTIONS: number[] = [Option.INFO, Option.GO, Option.LIST_META_CONTEXT, Option.SET_META_CONTEXT];

export interface Agreement {
  opened: OpenExport;
  structuredReplies: boolean;
  /** The id of each is its place, counted from 1. */
  contexts: string[];
  readsCopies: boolean;
}

/** What has been settled so far, from the greeting on. */
export interface Negotiation {
  /** Unset until the client has sent them. */
  clientFlags?: number;
  structuredReplies: boolean;
  readsCopies: boolean;
  selection?: { name: string; contexts: string[] } | undefined;
}

/** An option that is answered with an error, after which the client may try another. */
class Refusal extends Error {
  constructor(
    readonly reply: number,
    message: string,
  ) {
    super(message);
  }
}

class OptionData {
  private position = 0;

  constructor(private readonly bytes: Buffer) {}

  number(width: number): number {
    return this.take(width).readUIntBE(0, width);
  }

  string(): string {
    const length = this.number(4);
    if (length > nbd.MAX_STRING) throw new Refusal(OptionReply.INVALID, 'a string is longer than 4096 bytes');
    return this.take(length).toString();
  }

  list<T>(countWidth: number, item: () => T): T[] {
    const items: T[] = [];
    for (let left = this.number(countWidth); left > 0; left--) items.push(item());
    return items;
  }

  finish(): void {
    if (this.position < this.bytes.length) throw new Refusal(OptionReply.INVALID, 'the option has bytes left over');
  }

  private take(length: number): Buffer {
    if (this.position + length > this.bytes.length) throw new Refusal(OptionReply.INVALID, 'the option is cut short');
    return this.bytes.subarray(this.position, (this.position += length));
  }
}

/** Only a listing takes a namespace, or no query at all. */
function contextsAmong({ bitmaps }: OpenExport, queries: string[], selecting: boolean): string[] {
  const listed = [nbd.ALLOCATION_CONTEXT, ...(bitmaps?.names() ?? []).map((name) => nbd.BITMAP_CONTEXT + name)];
  const exists = (query: string): boolean =>
    query === nbd.ALLOCATION_CONTEXT ||
    (query.startsWith(nbd.BITMAP_CONTEXT) && !!bitmaps?.has(query.slice(nbd.BITMAP_CONTEXT.length)));
  const isUnder = (context: string): boolean =>
    queries.length === 0 || queries.some((query) => query.endsWith(':') && context.startsWith(query));
  return [...new Set([...(selecting ? [] : listed.filter(isUnder)), ...queries.filter(exists)])];
}

/** The server's half of the fixed newstyle handshake. */
export class ServerHandshake {
  readonly settled: Negotiation;
  /** What has been read of an option that has no answer yet. */
  unanswered: Buffer[] = [];
  private option = 0;
  private isSecure = false;
  private lastReplySent = Promise.resolve();

  constructor(
    private readonly wire: FramedSocket,
    private readonly exports: Exports,
    /** With it, nothing is answered before TLS has begun. */
    private readonly tls: TlsHandshake | undefined,
    private readonly resumed?: Negotiation,
  ) {
    this.settled = resumed ?? { structuredReplies: false, readsCopies: false };
  }

  /** Resolves with nothing if the client left without choosing an export; rejects if it broke the protocol. */
  async run(): Promise<Agreement | undefined> {
    const offered = Handshake.FIXED_NEWSTYLE | Handshake.NO_ZEROES;
    if (!this.resumed) this.wire.send(Buffer.concat([nbd.GREETING, nbd.OPTION_MAGIC, u16(offered)]));
    const clientFlags = (this.settled.clientFlags ??= (await this.wire.read(4)).readUInt32BE());
    if (clientFlags & ~offered) throw new StackError('EPROTO', 'unknown client flags');
    for (;;) {
      const data = await this.readOption();
      if (this.option === Option.ABORT) return void this.reply(OptionReply.ACK);
      if (this.tls && !this.isSecure) {
        await this.insistOnTls(this.tls, data);
        continue;
      }
      const providing = this.provide(data);
      if (this.option === Option.EXPORT_NAME) {
        await providing;
        return this.chooseByName(data.toString(), clientFlags);
      }
      try {
        if (providing) await providing;
        const agreement = this.answer(new OptionData(data));
        this.reply(OptionReply.ACK);
        if (agreement) return agreement;
      } catch (error) {
        if (!(error instanceof Refusal)) throw error;
        this.reply(error.reply, Buffer.from(error.message));
      }
      await this.lastReplySent; // A client that never reads must not pile up replies.
    }
  }

  /** For the export that the option names, if it names one. */
  private provide(data: Buffer): Promise<unknown> | undefined {
    const isCounted = NAMING_OPTIONS.includes(this.option);
    const name = isCounted ? attempt(() => new OptionData(data).string()) : data.toString();
    if (name === undefined || (!isCounted && this.option !== Option.EXPORT_NAME)) return undefined;
    const providing = this.exports.provide?.(name);
    return providing && this.untilProvided(providing);
  }

  private async untilProvided(providing: Promise<unknown>): Promise<void> {
    try {
      await providing;
    } catch (error) {
      throw new Refusal(OptionReply.POLICY, messageOf(error));
    } finally {
      // If a restart has begun meanwhile, the answer is for the next process to give.
      await this.wire.whenReleased();
    }
  }

  private async insistOnTls(tls: TlsHandshake, data: Buffer): Promise<void> {
    if (this.option === Option.EXPORT_NAME) throw new StackError('EPROTO', 'it asked for an export without TLS');
    if (this.option !== Option.START_TLS) this.reply(OptionReply.TLS_REQUIRED, Buffer.from('use TLS: an nbds:// URI'));
    else this.reply(data.length > 0 ? OptionReply.INVALID : OptionReply.ACK);
    await this.lastReplySent;
    if (this.option !== Option.START_TLS || data.length > 0) return;
    await this.wire.upgrade(tls);
    this.isSecure = true;
  }

  private async readOption(): Promise<Buffer> {
    const header = await this.wire.read(16);
    if (!header.subarray(0, 8).equals(nbd.OPTION_MAGIC)) throw new StackError('EPROTO', 'bad option magic');
    this.option = header.readUInt32BE(8);
    const length = header.readUInt32BE(12);
    if (length > MAX_OPTION_BYTES) throw new StackError('EPROTO', `an option of ${length} bytes is over the limit`);
    this.unanswered = [header];
    const data = await this.wire.read(length);
    this.unanswered.push(data);
    return data;
  }

  private answer(data: OptionData): Agreement | void {
    switch (this.option) {
      case Option.LIST:
        data.finish();
        return this.exports.names().forEach((name) => this.reply(OptionReply.SERVER, counted(name)));
      case Option.STRUCTURED_REPLY:
        data.finish();
        this.settled.structuredReplies = true;
        return;
      case Option.START_TLS:
        throw this.isSecure
          ? new Refusal(OptionReply.INVALID, 'TLS has begun already')
          : new Refusal(OptionReply.POLICY, 'this socket has no TLS');
      case Option.LIST_META_CONTEXT:
      case Option.SET_META_CONTEXT:
        return this.answerContexts(data);
      case Option.INFO:
      case Option.GO:
        return this.describe(data);
      default:
        throw new Refusal(OptionReply.UNSUPPORTED, `option ${this.option} is not supported`);
    }
  }

  private answerContexts(data: OptionData): void {
    const selecting = this.option === Option.SET_META_CONTEXT;
    if (selecting) this.settled.selection = undefined;
    const name = data.string();
    const queries = data.list(4, () => data.string());
    data.finish();
    if (selecting && !this.settled.structuredReplies)
      throw new Refusal(OptionReply.INVALID, 'ask for structured replies first');
    const opened = this.open(name);
    const contexts = contextsAmong(opened, queries, selecting).slice(0, MAX_CONTEXTS);
    opened.close();
    if (selecting) this.settled.selection = { name, contexts };
    contexts.forEach((context, i) =>
      this.reply(OptionReply.META_CONTEXT, u32(selecting ? i + 1 : 0), Buffer.from(context)),
    );
  }

  private describe(data: OptionData): Agreement | void {
    const name = data.string();
    const wanted = data.list(2, () => data.number(2));
    data.finish();
    const opened = this.open(name);
    this.reply(OptionReply.INFO, u16(Info.EXPORT), this.sizeAndFlags(opened));
    this.reply(OptionReply.INFO, u16(Info.BLOCK_SIZE), u32(MIN_BLOCK), u32(PREFERRED_BLOCK), u32(nbd.MAX_PAYLOAD));
    if (wanted.includes(Info.NAME)) this.reply(OptionReply.INFO, u16(Info.NAME), Buffer.from(name));
    if (wanted.includes(Info.DESCRIPTION) && opened.description) {
      this.reply(OptionReply.INFO, u16(Info.DESCRIPTION), Buffer.from(opened.description));
    }
    this.settled.readsCopies = wanted.includes(Info.COPIES);
    if (this.settled.readsCopies) this.reply(OptionReply.INFO, u16(Info.COPIES));
    return this.option === Option.GO ? this.agreeOn(name, opened) : void opened.close();
  }

  private chooseByName(name: string, clientFlags: number): Agreement {
    const opened = this.open(name);
    const padding = Buffer.alloc(clientFlags & Handshake.NO_ZEROES ? 0 : 124);
    this.wire.send(Buffer.concat([this.sizeAndFlags(opened), padding]));
    return this.agreeOn(name, opened);
  }

  private agreeOn(name: string, opened: OpenExport): Agreement {
    const { structuredReplies, readsCopies, selection } = this.settled;
    return { opened, structuredReplies, readsCopies, contexts: selection?.name === name ? selection.contexts : [] };
  }

  private open(name: string): OpenExport {
    const opened = this.exports.open(name, this.wire.peer);
    if (opened && !opened.refusal) return opened;
    opened?.close();
    if (opened) throw new Refusal(OptionReply.POLICY, opened.refusal!);
    throw new Refusal(OptionReply.UNKNOWN_EXPORT, 'no active device has that name; "nbdinfo --list" shows the names');
  }

  private sizeAndFlags(opened: OpenExport): Buffer {
    const { device } = opened;
    const readOnly = device.readOnly || (opened.access?.() ?? 'read-write') !== 'read-write';
    let flags: number = ExportFlag.HAS_FLAGS | ExportFlag.FLUSH | ExportFlag.MULTI_CONN;
    flags |= readOnly ? ExportFlag.READ_ONLY : ExportFlag.FUA | ExportFlag.WRITE_ZEROES;
    if (!readOnly && !device.traits.refusesDiscard) flags |= ExportFlag.TRIM;
    if (this.settled.structuredReplies) flags |= ExportFlag.DONT_FRAGMENT;
    return Buffer.concat([u64(device.size), u16(flags)]);
  }

  private reply(type: number, ...fields: Buffer[]): void {
    this.unanswered = [];
    const body = Buffer.concat(fields);
    const reply = Buffer.concat([nbd.OPTION_REPLY_MAGIC, u32(this.option), u32(type), u32(body.length), body]);
    this.lastReplySent = new Promise((resolve) => this.wire.send(reply, resolve));
  }
}
