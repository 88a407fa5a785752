import { ConfigError } from './diagnostic.js';

export const MAX_FILE_BYTES = 16 * 1024 * 1024;

/** UTF-8, with or without a mark. Each call takes the next bytes of `file`, and a call without any ends it. */
export function decoderOf(file: string): (bytes?: Uint8Array) => string {
  const decoder = new TextDecoder('utf-8', { fatal: true });
  return (bytes) => {
    try {
      return decoder.decode(bytes, { stream: bytes !== undefined });
    } catch (cause) {
      throw new ConfigError(`${file}: it is not UTF-8 text; save it as UTF-8, or convert it with iconv`, { cause });
    }
  };
}

/** It takes any kind of line ending. */
export function decodeLines(file: string, bytes: Uint8Array): string[] {
  const decode = decoderOf(file);
  return (decode(bytes) + decode()).split(/\r\n|\r|\n/);
}
