const NAMED = new Map(Object.entries({ amp: '&', lt: '<', gt: '>', quot: '"', apos: "'" }));

/** XML's five named references and the numeric ones, which GML shares. Others stay as written: none is expanded. */
export function decodeEntities(text: string): string {
  return text.replace(
    /&(?:#(\d{1,7}|x[\da-f]{1,6})|([a-z]{2,4}));/gi,
    (whole, digits?: string, name?: string) => {
      if (digits === undefined) return NAMED.get(name!) ?? whole;
      const code = Number(`0${digits}`);
      return code <= 0x10ffff ? String.fromCodePoint(code) : whole;
    },
  );
}
