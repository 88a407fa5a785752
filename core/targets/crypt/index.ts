import { createHmac } from 'node:crypto';
import { type BlockIo, type Extent, SECTOR, type WriteKind, writeZeroBytes } from '../../block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../../block/forwarder.js';
import { Realigned } from '../../block/realigned.js';
import { returnBuffer, takeBuffer } from '../../runtime/buffer-pool.js';
import { invalid, messageOf, reworded, StackError } from '../../runtime/errors.js';
import type { Arguments } from '../../target-api/arguments.js';
import { refuseDiscard, type Target, type TargetContext, type TargetType } from '../../target-api/target.js';
import { Linear } from '../../target-api/linear.js';
import { checkValueOf, readKey, type TableKey } from './named-key.js';
import { SectorCipher } from './sector-cipher.js';
import {
  type CipherSpec,
  type CryptOptions,
  describeOptions,
  parseCipher,
  parseKey,
  readOptions,
} from './table-line.js';

/** A key in the wrong place would otherwise be quoted as a bad argument. */
function withoutKeys(error: unknown): never {
  throw reworded(error, messageOf(error).replace(/[\da-f]{24,}/gi, '(key)'));
}

/** Whole sectors, in plain text. */
class Sectors implements BlockIo {
  /** Undefined while the key is wiped. */
  cipher: SectorCipher | undefined;

  constructor(private readonly lower: BlockIo) {}

  async read(offset: number, into: Buffer): Promise<void> {
    await this.lower.read(offset, into);
    return this.requireKey().run(false, offset, into, into);
  }

  async write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    const encrypted = takeBuffer(data.length);
    const encrypting = this.requireKey().run(true, offset, data, encrypted);
    if (encrypting) await encrypting;
    await this.lower.write(offset, encrypted, writeKind);
    returnBuffer(encrypted);
  }

  writeZeroes(offset: number, length: number): Promise<void> {
    return writeZeroBytes(this, offset, length);
  }

  discard(offset: number, length: number): Promise<void> {
    return this.lower.discard(offset, length);
  }

  flush(): Promise<void> {
    return this.lower.flush();
  }

  /** A hole below decrypts to noise, so nothing here is a hole. */
  async extents(offset: number, length: number): Promise<Extent[]> {
    const below = await this.lower.extents(offset, length);
    return below.map((extent) => ({
      length: extent.length,
      hole: false,
      unwritten: extent.hole || extent.unwritten === true,
    }));
  }

  requireKey(code: 'EIO' | 'EAGAIN' = 'EIO'): SectorCipher {
    if (!this.cipher) throw new StackError(code, 'the key was wiped; send "key set KEY" first');
    return this.cipher;
  }
}

class Crypt extends Forwarder implements Target {
  readonly sectorSize: number;
  readonly refusesDiscard?: true;
  private readonly sectors: Sectors;
  private readonly io: BlockIo;
  private readonly checkValue: string;
  private key!: Buffer;
  private ringKey: Buffer | undefined;
  private suspended = true;

  constructor(
    private readonly spec: CipherSpec,
    private readonly given: TableKey,
    private readonly ivOffset: bigint,
    private readonly linear: Linear,
    private readonly options: CryptOptions,
  ) {
    super();
    this.sectorSize = options.sectorSize;
    if (!options.flags.has('allow_discards')) this.refusesDiscard = true;
    this.sectors = new Sectors(linear);
    this.io = this.sectorSize > SECTOR ? new Realigned(this.sectors, this.sectorSize) : this.sectors;
    this.checkValue = checkValueOf(given.bytes);
    this.useKey(given.bytes);
  }

  readonly sealingKey = (): Buffer | undefined => this.ringKey;

  protected forward<T>(kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    if (kind === 'discard' && this.refusesDiscard)
      return refuseDiscard('discards show which sectors are unused, so they need the option allow_discards');
    return operation(this.io, offset);
  }

  table(): string {
    return this.lineWith((this.given.isHidden && this.reference) || this.key.toString('hex'));
  }

  saved(): string | { lostBecause: string } {
    const { reference } = this;
    if (reference) return this.lineWith(reference);
    return { lostBecause: 'it is encrypted, and keys are never saved unless stack.ini names their place' };
  }

  settings(): string | undefined {
    return this.reference && this.checkValue;
  }

  status(): string {
    return '';
  }

  message(words: Arguments): Promise<void> {
    return this.changeKey(words).catch(withoutKeys);
  }

  async suspend(): Promise<void> {
    this.suspended = true;
  }

  async beforeResume(): Promise<void> {
    this.sectors.requireKey('EAGAIN');
  }

  resume(): void {
    this.suspended = false;
  }

  close(): void {
    this.wipeKey();
  }

  private async changeKey(words: Arguments): Promise<void> {
    words.choice('message', ['key']);
    const word = words.choice('action', ['set', 'wipe']) === 'set' ? words.word('key') : undefined;
    words.finish();
    if (!this.suspended) throw invalid('the key can change only while the device is suspended');
    if (word === undefined) return this.wipeKey();
    if (word.startsWith(':'))
      throw invalid('a message takes the key only in hexadecimal; reload the table to use a named one');
    if (word.length !== 2 * this.key.length)
      throw invalid(`the key must keep its length of ${2 * this.key.length} digits`);
    const key = parseKey(word, this.spec);
    this.wipeKey();
    this.useKey(key);
  }

  /** Undefined once the key has been wiped, or changed for another. */
  private get reference(): string | undefined {
    const { reference } = this.given;
    return reference && this.sectors.cipher && checkValueOf(this.key) === this.checkValue ? reference : undefined;
  }

  private lineWith(key: string): string {
    const { spec, ivOffset, linear, options } = this;
    return [spec.text, key, ivOffset, linear.table(), ...describeOptions(options)].join(' ');
  }

  private useKey(key: Buffer): void {
    this.key = key;
    this.ringKey = createHmac('sha256', key).update('dmstack crash ring').digest();
    this.sectors.cipher = new SectorCipher(this.spec, this.options, this.ivOffset, key);
  }

  private wipeKey(): void {
    this.sectors.cipher = undefined;
    this.key.fill(0);
    this.ringKey?.fill(0);
    this.ringKey = undefined;
  }
}

async function create(args: Arguments, context: TargetContext): Promise<Target> {
  const words = args.take('arguments', 5);
  const options = readOptions(args);
  const sectors = options.sectorSize / SECTOR;
  const spec = parseCipher(words.word('cipher'));
  const key = await readKey(words.word('key'), spec, context);
  const ivOffset = words.unsigned64('IV offset');
  if (context.length % options.sectorSize !== 0 || ivOffset % BigInt(sectors) !== 0n)
    throw invalid(
      `with sector_size:${options.sectorSize}, the length and the IV offset must be multiples of ${sectors}`,
    );
  return new Crypt(spec, key, ivOffset, await Linear.read(words, context), options);
}

export const crypt: TargetType = {
  name: 'crypt',
  version: [1, 28, 0],
  usage: 'CIPHER KEY IV_OFFSET DEVICE OFFSET [#OPTIONS OPTION...]',
  create: (args, context) => create(args, context).catch(withoutKeys),
};
