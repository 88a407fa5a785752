export const IMAGE_MAJOR = 7;
export const MAPPED_MAJOR = 253;
export const PARTITION_MAJOR = 259;
/** Each loop device has so many minor numbers for its partitions. */
export const PARTITION_MINORS = 256;

/** libdevmapper spells every byte that udev could not handle as \xNN before the kernel sees a name. */
export function mangle(name: string): string {
  const hex = (byte: number): string => `\\x${byte.toString(16).padStart(2, '0')}`;
  return name.replace(/\\x[\da-f]{2}|[^\w#+.:=@-]/giu, (text) =>
    text.length === 4 ? text : [...Buffer.from(text)].map(hex).join(''),
  );
}

export function unmangle(name: string): string {
  return name.replace(/(?:\\x[\da-f]{2})+/gi, (escapes) =>
    Buffer.from(escapes.replaceAll('\\x', ''), 'hex').toString(),
  );
}
