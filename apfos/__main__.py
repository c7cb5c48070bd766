from apfos._cli import app

app(prog_name="apfos")
