import { StackError } from '../../../core/runtime/errors.js';
import type { Node } from './node.js';

const MAX_MADE = 4096;

/** The links and folders that programs have made in /dev. They last as long as their "dmstack exec". */
export class Made {
  private readonly byPath = new Map<string, Node>();

  at(path: string): Node | undefined {
    return this.byPath.get(path);
  }

  inside(folder: string): [string, Node][] {
    return [...this.byPath].flatMap(([path, node]): [string, Node][] => {
      const name = path.slice(folder.length + 1);
      return path === `${folder}/${name}` && !name.includes('/') ? [[name, node]] : [];
    });
  }

  add(path: string, node: Node): void {
    requireInDev(path);
    if (this.byPath.size >= MAX_MADE) throw new StackError('ENOSPC', `the limit is ${MAX_MADE}`);
    this.byPath.set(path, node);
  }

  /** Tools also tidy up what follows the devices, and goes by itself. */
  remove(path: string): void {
    requireInDev(path);
    if (this.inside(path).length > 0) throw new StackError('EEXIST', 'it is not empty');
    this.byPath.delete(path);
  }
}

function requireInDev(path: string): void {
  if (!path.startsWith('/dev/')) throw new StackError('EPERM', 'only /dev can be changed');
}
