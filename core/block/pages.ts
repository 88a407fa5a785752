/** The pages in which a thin disk frees space. `bytes` is 0 if it does not say, and one page begins at `offset`. */
export interface Pages {
  readonly bytes: number;
  readonly offset: number;
}

/** The longest step from `offset` that ends where a page does, or `longest` if there is none. A disk may free only whole pages. */
export function stepToPageEnd(pages: Pages, offset: number, longest: number): number {
  const intoPage = (offset + longest + pages.bytes - (pages.offset % pages.bytes)) % pages.bytes;
  return intoPage < longest ? longest - intoPage : longest;
}
