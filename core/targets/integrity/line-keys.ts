import { Hash } from '../../formats/integrity/index.js';
import { invalid } from '../../runtime/errors.js';
import { forgetWord, fromHex, hiddenText, hideWord, secretBuffer } from '../../runtime/hidden-words.js';
import { native } from '../../runtime/native.js';

const KEYED_OPTION = /^((?:internal_hash|journal_mac):[^:]*:)(.+)$/is;

/** Every copy that one line has of its keys. */
export class LineKeys {
  private readonly standIns: string[] = [];
  private readonly hashes: Hash[] = [];

  /** The option, with a stand-in for its key that outlasts the request. */
  adopt(option: string): string {
    const [, start, key] = KEYED_OPTION.exec(option) ?? [];
    if (!key) return option;
    const text = hiddenText(key) ?? Buffer.from(key);
    const standIn = hideWord(secretBuffer(text.length).fill(text));
    this.standIns.push(standIn);
    return start + standIn;
  }

  /** `text` is the value of an option that it has adopted. */
  hashOf(option: string, text: string | undefined): Hash | undefined {
    if (text === undefined) return undefined;
    const [name, standIn] = text.split(/:(.*)/s);
    const key = standIn === undefined ? undefined : fromHex(hiddenText(standIn) ?? Buffer.alloc(0));
    if (standIn !== undefined && !key) throw invalid(`the key of ${option} must be pairs of hex digits`);
    try {
      this.hashes.push(new Hash({ name: name!, key }));
    } catch (error) {
      key?.fill(0);
      throw error;
    }
    return this.hashes.at(-1);
  }

  wipe(): void {
    for (const hash of this.hashes) hash.wipe();
    for (const standIn of this.standIns) forgetWord(standIn);
    if (this.standIns.length > 0) native.now.wipeStack();
  }
}
