// Sets of CPUs as Linux writes them: in hexadecimal, with a comma before each further 32 bits.
import { invalid } from '../runtime/errors.js';

const MAX_CPUS = 8192;

export function maskText(cpus: bigint): string {
  return cpus.toString(16).replace(/\B(?=(\w{8})+$)/g, ',');
}

export function parseMask(word: string): bigint {
  const parts = word.split(',');
  if (parts.length > MAX_CPUS / 32 || !parts.every((part) => /^[\da-f]{1,8}$/i.test(part)))
    throw invalid(`the CPU mask is "${word}"; write it in hexadecimal, with a comma between every 8 digits`);
  return BigInt(`0x${parts.map((part) => part.padStart(8, '0')).join('')}`);
}
