import { run, succeed } from './system.js';

const ATTEMPTS = 20;

/** qemu times its key derivation first, and gives up if that took less than one tick of the CPU clock. */
export async function convertToLuks(plain, image, secretFile, options = 'cipher-mode=xts') {
  const format = ['-O', 'luks', '-o', `key-secret=s,iter-time=10,hash-alg=sha512,${options}`];
  for (let attempt = 1; ; attempt++) {
    const result = await run('qemu-img', [
      'convert',
      '--object',
      `secret,id=s,file=${secretFile}`,
      ...format,
      plain,
      image,
    ]);
    if (attempt === ATTEMPTS || !result.stderr.includes('accurate CPU usage')) return succeed(result);
  }
}
