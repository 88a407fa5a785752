// Keys are never strings, because the engine copies those at will and cannot wipe them. In a table line or a message
// a key has a stand-in, which only the ends of an ioctl exchange for its text.

/** No table line can hold a NUL, so no user can write one. */
export const STAND_IN = /\0\d+\0/g;

const hidden = new Map<string, Buffer>();
let count = 0;

/** Memory that stays in one place. A small `Buffer.alloc` lies in the engine's heap, which moves it and leaves copies. */
export function secretBuffer(length: number): Buffer {
  return Buffer.from(new ArrayBuffer(length));
}

/** For parts that may hold a key, of which the result is then the only copy. */
export function joinAndWipe(parts: readonly Buffer[]): Buffer {
  const whole = Buffer.concat(parts);
  for (const part of parts) part.fill(0);
  return whole;
}

/** Returns the stand-in for `text`, which stays the caller's. */
export function hideWord(text: Buffer): string {
  const standIn = `\0${++count}\0`;
  hidden.set(standIn, text);
  return standIn;
}

export function hiddenText(word: string): Buffer | undefined {
  return hidden.get(word);
}

/** Wipes its text. */
export function forgetWord(standIn: string): void {
  hidden.get(standIn)?.fill(0);
  hidden.delete(standIn);
}

const DIGITS = Buffer.from('0123456789abcdef');

/** -1 for a byte that is no hexadecimal digit. */
export function digitOf(byte: number): number {
  return DIGITS.indexOf(byte >= 0x41 && byte <= 0x46 ? byte + 0x20 : byte);
}

/** Undefined unless the text is pairs of hexadecimal digits. The caller wipes the result. */
export function fromHex(text: Buffer): Buffer | undefined {
  if (text.length % 2 !== 0 || text.some((byte) => digitOf(byte) < 0)) return undefined;
  const bytes = secretBuffer(text.length / 2);
  for (let i = 0; i < bytes.length; i++) bytes[i] = 16 * digitOf(text[2 * i]!) + digitOf(text[2 * i + 1]!);
  return bytes;
}

/** The caller wipes the result. */
export function toHex(bytes: Buffer): Buffer {
  const text = secretBuffer(2 * bytes.length);
  for (const [i, byte] of bytes.entries()) {
    text[2 * i] = DIGITS[byte >> 4]!;
    text[2 * i + 1] = DIGITS[byte & 15]!;
  }
  return text;
}

/** The bytes of a text, with each key in place of its stand-in. The caller wipes them. */
export function withKeys(text: string): Buffer {
  const keys = (text.match(STAND_IN) ?? []).map(hiddenText);
  const parts = text.split(STAND_IN).flatMap((part, i) => [Buffer.from(part), keys[i] ?? Buffer.alloc(0)]);
  return Buffer.concat(parts);
}
