// Takes the keys out of a request before its bytes become text, and puts them into an answer afterwards.
import { digitOf, forgetWord, hideWord } from '../../../core/runtime/hidden-words.js';

const SPACES = Buffer.from(' \t\n\r\f\v');
const BACKSLASH = 0x5c;
const COLON = 0x3a;
/** More than any number has. */
const MIN_KEY_DIGITS = 24;
const CRYPT_KEY = 1;
const CRYPT_DEVICE = 3;
const INTEGRITY_DEVICE = 0;
const MESSAGE_KEY = 2;
/** A line with more is refused for that, whatever they are. */
const MAX_WORDS = 32;

/** The part of a word that is a key, if any is. */
type KeyFinder = (word: Buffer, place: number) => Buffer | undefined;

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

/** A key in the wrong place is a key too, but a device may have a name like one. */
function wordAt(keyAt: number, deviceAt?: number): KeyFinder {
  return (word, place) => {
    const isKey = place === keyAt ? word[0] !== COLON : place !== deviceAt && looksLikeKey(word);
    return isKey ? word : undefined;
  };
}

/** `OPTION:ALGORITHM:KEY`, even if the option is misspelled. Only a device has two colons otherwise. */
const endOfOption: KeyFinder = (word, place) => {
  const first = word.indexOf(COLON);
  const second = word.indexOf(COLON, first + 1);
  if (place === INTEGRITY_DEVICE || second < 0 || second === word.length - 1) return undefined;
  return word.toString('latin1', 0, first).toLowerCase() === 'meta_device' ? undefined : word.subarray(second + 1);
};

const FINDERS = new Map([
  ['crypt', wordAt(CRYPT_KEY, CRYPT_DEVICE)],
  ['integrity', endOfOption],
]);

export function mayHoldKeys(type: string): boolean {
  return FINDERS.has(type);
}

/** The keys of one request. They stay where they lie in it, until `forget`. */
export class KeyLifter {
  private readonly standIns: string[] = [];

  line(type: string, text: Buffer): string {
    const finder = FINDERS.get(type);
    return finder ? this.lift(text, finder) : text.toString();
  }

  message(text: Buffer): string {
    const [first] = wordsIn(text);
    const isAboutKey = first?.length === 'key'.length && first.toString().toLowerCase() === 'key';
    return isAboutKey ? this.lift(text, wordAt(MESSAGE_KEY)) : text.toString();
  }

  /** Wipes them in the request. */
  forget(): void {
    for (const standIn of this.standIns) forgetWord(standIn);
  }

  private lift(text: Buffer, keyIn: KeyFinder): string {
    let lifted = '';
    let done = 0;
    for (const [place, word] of wordsIn(text).entries()) {
      const key = keyIn(word, place);
      if (!key) continue;
      const start = key.byteOffset - text.byteOffset;
      const standIn = hideWord(key);
      this.standIns.push(standIn);
      lifted += text.toString('utf8', done, start) + standIn;
      done = start + key.length;
    }
    return lifted + text.toString('utf8', done);
  }
}
