import { type MemoryAccount, memoryOf, type Share } from './memory.js';
import { MiB } from './units.js';

const SMALLEST_CLASS = 12;
const SMALLEST_DROPPED_CLASS = 16;
/** A smaller one is cheaper to copy than to count. */
const MIN_KEPT_BYTES = MiB / 16;
const MAX_DROPPED = 256;
const IDLE = { kind: 'caches', least: 8 * MiB, most: 48 * MiB, shrink: dropExcess } as const;
/** malloc puts a large block 16 bytes into a page, where AMD's Zen 3 copies from the page cache at a quarter of its speed. */
const LEAD_BYTES = 48;

/** A table, because `**` calls the C library's `pow`. */
const CLASS_BYTES = Array.from({ length: 32 }, (_, sizeClass) => 2 ** sizeClass);
const idleByClass: Buffer[][] = CLASS_BYTES.map(() => []);
/** Large buffers past the limit. They take memory until they are collected, so they are used before a new one is made. */
const droppedByClass: WeakRef<Buffer>[][] = CLASS_BYTES.map(() => []);
let idleBytes = 0;
/** Only large buffers bring it up to date. */
let share: Share = memoryOf({}).share(IDLE);
/** How many have yet to return each buffer that may be kept. */
const holders = new WeakMap<Buffer, number>();
let retired: WeakSet<ArrayBufferLike> | undefined;

function classOf(length: number): number {
  return length <= 1 << SMALLEST_CLASS ? SMALLEST_CLASS : 32 - Math.clz32(length - 1);
}

/** From now on, the idle buffers of this process count against that budget. */
export function chargeIdleBuffers({ budget }: MemoryAccount): void {
  share.close();
  share = budget.share(IDLE);
}

/** A buffer of exactly `length` bytes with arbitrary content. Not returning it is safe, only slower. */
export function takeBuffer(length: number): Buffer {
  const sizeClass = classOf(length);
  const idle = idleByClass[sizeClass]!.pop();
  if (idle === undefined) return Buffer.from(storageFor(sizeClass), LEAD_BYTES, length);
  idleBytes -= CLASS_BYTES[sizeClass]!;
  if (length >= MIN_KEPT_BYTES) share.use(idleBytes);
  return idle.length === length ? idle : Buffer.from(idle.buffer, LEAD_BYTES, length);
}

/** Takes back the very buffer that `takeBuffer` gave. Nobody may use it, or a view of it, afterwards. */
export function returnBuffer(buffer: Buffer): void {
  const others = buffer.length < MIN_KEPT_BYTES ? 0 : (holders.get(buffer) ?? 1) - 1;
  if (others > 0) return void holders.set(buffer, others);
  if (buffer.length >= MIN_KEPT_BYTES) holders.delete(buffer);
  if (retired?.has(buffer.buffer)) return;
  const sizeClass = classOf(buffer.length);
  if (idleBytes + CLASS_BYTES[sizeClass]! > share.limit) dropIdleExcept(sizeClass);
  if (idleBytes + CLASS_BYTES[sizeClass]! > share.limit) return drop(buffer, sizeClass);
  idleBytes += CLASS_BYTES[sizeClass]!;
  idleByClass[sizeClass]!.push(buffer);
  if (buffer.length >= MIN_KEPT_BYTES) share.use(idleBytes);
}

/** The taker of a buffer promises not to change it any more, so that those whom it is lent to may keep it. */
export function allowKeeping(buffer: Buffer): void {
  if (buffer.length >= MIN_KEPT_BYTES && buffer.length === CLASS_BYTES[classOf(buffer.length)]) holders.set(buffer, 1);
}

/** If true, the lent buffer stays as it is until the caller, too, has returned it. */
export function keepBuffer(buffer: Buffer): boolean {
  const count = buffer.length < MIN_KEPT_BYTES ? undefined : holders.get(buffer);
  if (count) holders.set(buffer, count + 1);
  return count !== undefined;
}

/** For memory that a system call, given up on, may still use: it is never handed out again. */
export function retireBuffer(view: Buffer): void {
  (retired ??= new WeakSet()).add(view.buffer);
}

export function isRetired(view: Buffer): boolean {
  return retired?.has(view.buffer) ?? false;
}

/** Keeps the sizes of an earlier workload from crowding out those of the present one. */
function dropIdleExcept(keptClass: number): void {
  const crowded = idleByClass.findLastIndex((idle, sizeClass) => sizeClass !== keptClass && idle.length > 0);
  if (crowded < 0) return;
  drop(idleByClass[crowded]!.pop()!, crowded);
  idleBytes -= CLASS_BYTES[crowded]!;
}

function dropExcess(): void {
  while (idleBytes > share.limit) dropIdleExcept(-1);
  share.use(idleBytes);
}

function drop(buffer: Buffer, sizeClass: number): void {
  const dropped = droppedByClass[sizeClass]!;
  if (sizeClass >= SMALLEST_DROPPED_CLASS && dropped.push(new WeakRef(buffer)) > MAX_DROPPED) dropped.shift();
}

function storageFor(sizeClass: number): ArrayBufferLike {
  for (let dropped; (dropped = droppedByClass[sizeClass]!.pop());) {
    const buffer = dropped.deref();
    if (buffer) return buffer.buffer;
  }
  return Buffer.allocUnsafeSlow(LEAD_BYTES + CLASS_BYTES[sizeClass]!).buffer;
}
