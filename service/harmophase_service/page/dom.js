// Making elements. Text only ever becomes a text node, so no name in a file can turn into markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter(Boolean));
  return made;
}

export function saveFile(blob, name) {
  const link = element("a", { href: URL.createObjectURL(blob), download: name });
  link.click();
  // The browser starts to read the blob some time after the click.
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
