// Takes the keys out of a request before its bytes become text, and puts them into an answer afterwards.
import { digitOf, forgetWord, hiddenText, hideWord, STAND_IN } from '../../../core/runtime/hidden-words.js';

const SPACES = Buffer.from(' \t\n\r\f\v');
const BACKSLASH = 0x5c;
const COLON = 0x3a;
/** More than any number has. */
const MIN_KEY_DIGITS = 24;
const CRYPT_KEY = 1;
const CRYPT_DEVICE = 3;
const MESSAGE_KEY = 2;
/** A line with more is refused for that, whatever they are. */
const MAX_WORDS = 32;

/** The first words, as `splitWords` finds them. */
function wordsIn(text: Buffer): Buffer[] {
  const words: Buffer[] = [];
  for (let at = 0; at < text.length && words.length < MAX_WORDS; at++) {
    const start = at;
    while (at < text.length && !SPACES.includes(text[at]!)) at += text[at] === BACKSLASH ? 2 : 1;
    if (at > start) words.push(text.subarray(start, at));
  }
  return words;
}

function looksLikeKey(word: Buffer): boolean {
  return word.length >= MIN_KEY_DIGITS && word.every((byte) => digitOf(byte) >= 0);
}

/** The keys of one request. They stay where they lie in it, until `forget`. */
export class KeyLifter {
  private readonly standIns: string[] = [];

  cryptLine(text: Buffer): string {
    return this.lift(text, CRYPT_KEY, CRYPT_DEVICE);
  }

  message(text: Buffer): string {
    const [first] = wordsIn(text);
    const isAboutKey = first?.length === 'key'.length && first.toString().toLowerCase() === 'key';
    return isAboutKey ? this.lift(text, MESSAGE_KEY) : text.toString();
  }

  /** Wipes them in the request. */
  forget(): void {
    for (const standIn of this.standIns) forgetWord(standIn);
  }

  /** A key in the wrong place is a key too, but a device may have a name like one. */
  private lift(text: Buffer, keyAt: number, deviceAt?: number): string {
    let lifted = '';
    let done = 0;
    for (const [place, word] of wordsIn(text).entries()) {
      const isKey = place === keyAt ? word[0] !== COLON : place !== deviceAt && looksLikeKey(word);
      if (!isKey) continue;
      const start = word.byteOffset - text.byteOffset;
      const standIn = hideWord(word);
      this.standIns.push(standIn);
      lifted += text.toString('utf8', done, start) + standIn;
      done = start + word.length;
    }
    return lifted + text.toString('utf8', done);
  }
}

/** The bytes of a text, with each key in place of its stand-in. The caller wipes them. */
export function withKeys(text: string): Buffer {
  const keys = (text.match(STAND_IN) ?? []).map(hiddenText);
  const parts = text.split(STAND_IN).flatMap((part, i) => [Buffer.from(part), keys[i] ?? Buffer.alloc(0)]);
  return Buffer.concat(parts);
}
