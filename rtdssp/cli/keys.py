"""``rtdssp keys``: a key pair for ZeroMQ between hosts."""

from pathlib import Path

import click


@click.command("keys")
@click.argument("name", type=click.Path(path_type=Path))
@click.option("--overwrite", is_flag=True, help="Replace the key files if they exist.")
def command(name: Path, overwrite: bool) -> None:
    """Make NAME.key and NAME.key_secret, to encrypt ZeroMQ and limit who may subscribe."""
    from rtdssp.streams.curve import make_keys

    public, secret = make_keys(name, overwrite)
    click.echo(f"{secret}: keep it on this host, and pass it as --key.")
    click.echo(f"{public}: copy it to the other host, for its --allow-key or --sender-key.")
